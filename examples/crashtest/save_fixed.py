import os, sys

folder = sys.argv[1]
for n in range(5):
    with open(f"{folder}/new", "w") as f:
        f.write(f"order {n}\n")
        f.flush()
        os.fsync(f.fileno())
    os.rename(f"{folder}/new", f"{folder}/{n}")
    os.fsync(os.open(folder, os.O_RDONLY))
    print(n)  # order n is safe
