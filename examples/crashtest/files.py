"""A load for a file system, and its check: every synced file must be whole.

    flashemu crashtest --fs xfs --fsck --states 1000 \\
        --run 'python3 files.py run $FLASHEMU_MOUNT' --check 'python3 files.py check $FLASHEMU_MOUNT'
"""

import os
import random
import sys


def contents(name: str, length: int) -> bytes:
    """Gives the start of a stream that only the name decides."""
    return random.Random(name).randbytes(length + -length % 4)[:length]


def sync(path: str) -> None:
    fd = os.open(path, os.O_RDONLY)
    os.fsync(fd)
    os.close(fd)


def run(steps: int) -> None:
    """Makes, extends, renames and removes files, and syncs some. A mark promises a file's length, or withdraws that."""
    draw, lengths = random.Random(1), {}
    for step in range(steps):
        name = draw.choice(list(lengths)) if lengths and draw.random() < 0.5 else f"d{step % 4}/f{step}"
        if name in lengths and draw.random() < 0.2:
            print(name, "gone")
            os.remove(name)
            del lengths[name]
            continue
        os.makedirs(os.path.dirname(name), exist_ok=True)
        old = lengths.get(name, 0)
        lengths[name] = old + draw.choice([100, 5000, 70_000])
        with open(name if old else "new", "ab") as f:
            f.write(contents(name, lengths[name])[old:])
        synced = draw.random() < 0.6
        if not old:
            if synced:
                sync("new")
            os.rename("new", name)
        if synced:
            for path in name, os.path.dirname(name), ".":
                sync(path)
            print(name, lengths[name])


def check() -> None:
    for name, length in dict(line.split() for line in sys.stdin).items():
        if length != "gone":
            with open(name, "rb") as f:
                if f.read(int(length)) != contents(name, int(length)):
                    sys.exit(f"{name} lacks some of the {length} bytes that were synced")


os.chdir(sys.argv[2])
if sys.argv[1] == "run":
    run(int(sys.argv[3]) if len(sys.argv) > 3 else 200)
else:
    check()
