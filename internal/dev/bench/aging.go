package main

import (
	"fmt"
	"time"

	"flashemu/internal/result"
)

func init() { register("aging", "speed of age, simulated and fast-forwarded", agingSpeed) }

func agingSpeed(b *bench) error {
	if err := pageWrite(b); err != nil {
		return err
	}
	wearOut := func(args ...string) trial {
		return func() (float64, error) {
			start := time.Now()
			stat, err := runJSON[result.Stat](b, "flashemu", append([]string{"age", "--until=worn-out"}, args...)...)
			if err == nil && stat.State != result.WornOut {
				err = fmt.Errorf("age %v left the drive %s", args, stat.State)
			}
			return time.Since(start).Seconds(), err
		}
	}
	size := pick(b, "8GiB", "256MiB")
	seconds, err := b.alternate(wearOut("--size="+size, "--precondition=fill", "--af=1"), wearOut("--size="+size, "--precondition=fill", "--af=8"))
	if err != nil {
		return err
	}
	b.compare("Wearing out a filled tlc of "+size+" at --af 1", "s", seconds[0], "--af 8", seconds[1], atLeast(6))
	size = pick(b, "120GiB", "256MiB")
	full, err := wearOut("--size=" + size)()
	b.check("Wearing out a new tlc of "+size+" at --af auto, one run", "s", full, below(60))
	return err
}

func pageWrite(b *bench) error {
	ns, err := b.goBench("./internal/sim/aging", "PageWrite",
		metric{"PageWrite/steady", "ns/page"}, metric{"PageWrite/steady", "bare-ns/page"},
		metric{"PageWrite/host", "ns/page"}, metric{"PageWrite/host", "bare-ns/page"})
	if err != nil {
		return err
	}
	const bare = "one random and one sequential store"
	b.compare("A flash page write at --af 1, tlc under uniform writes", "ns", ns[0], bare, ns[1], atMost(4))
	b.compare("The same with twice the flash, where most writes are the host's", "ns", ns[2], bare, ns[3], atMost(4))
	return nil
}
