package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"time"
)

func init() {
	register("attach", "each transport's added latency and IOPS ceiling, and loop against nbdfuse (needs root)", attachSection)
}

func attachSection(b *bench) error {
	size := pick(b, "1G", "128M")
	for _, method := range []string{"", "loop", "nbd"} {
		name, args := "NBD socket", []string{"--size=" + size}
		if method != "" {
			name, args = "--attach="+method, append(args, "--attach="+method)
		}
		err := errors.Join(b.addedLatency(name, args), b.ceilings(name, args))
		if err != nil && method == "nbd" && strings.Contains(err.Error(), "no NBD driver") {
			fmt.Printf("\n%s was not measured: this kernel has no NBD driver.\n", name)
		} else if err != nil {
			return err
		}
	}
	return b.loopAgainstNBDFuse(size)
}

// through is a trial that runs a job on a server's block device if it has one,
// and else on its socket.
func (b *bench) through(s *server, j job) trial {
	return func() (float64, error) { return b.fioOn(j, append(s.engine(), b.lasting(time.Second)...)...) }
}

// serveFull serves a drive that holds real data, or reads would copy nothing.
func (b *bench) serveFull(args ...string) (*server, error) {
	s, err := b.serve(args...)
	if err == nil {
		_, err = b.fio(s, job{"write", "1m", 4})
	}
	return s, err
}

// addedLatency is fio's time for each read at depth 1, less the model's, with no
// compensation. So it includes fio's own work and the emulator's lateness.
func (b *bench) addedLatency(name string, args []string) error {
	s, err := b.serveFull(append(args, "--compensate=off")...)
	if err != nil {
		return err
	}
	added, err := b.alternate(func() (float64, error) {
		before, err1 := b.stat(s)
		iops, err2 := b.through(s, job{"randread", "4k", 1})()
		after, err3 := b.stat(s)
		if err := errors.Join(err1, err2, err3); err != nil {
			return 0, err
		}
		from, to := before.Serving.Read, after.Serving.Read
		return 1e6 * (1/iops - (to.Seconds-from.Seconds)/float64(to.IOs-from.IOs)), nil
	})
	if err != nil {
		return err
	}
	b.check(name+": added to a 4 KiB read at depth 1", "µs", added[0], target{})
	return s.stop()
}

func (b *bench) ceilings(name string, args []string) error {
	s, err := b.serveFull(append(args, "--timing=off")...)
	if err != nil {
		return err
	}
	// Reads come first, as writes leave garbage collection running.
	for _, op := range []string{"read", "write"} {
		iops, err := b.alternate(b.through(s, job{"rand" + op, "4k", 32}))
		if err != nil {
			return err
		}
		b.check(fmt.Sprintf("%s: 4 KiB random %ss at depth 32, timing off", name, op), "IOPS", iops[0], target{})
	}
	return s.stop()
}

func (b *bench) loopAgainstNBDFuse(size string) error {
	ours, err := b.serveFull("--size="+size, "--attach=loop", "--timing=off")
	if err != nil {
		return err
	}
	memory, err := b.nbdkit("memory", size)
	if err == nil {
		_, err = b.fio(memory, job{"write", "1m", 4})
	}
	if err != nil {
		return err
	}
	theirs, release, err := b.nbdfuseLoop(memory)
	if err != nil {
		return err
	}
	defer release()
	deep := job{"randread", "4k", 32}
	iops, err := b.alternate(b.through(ours, deep), b.through(theirs, deep))
	if err == nil {
		b.compare("--attach=loop: 4 KiB random reads at depth 32, timing off", "IOPS", iops[0], "nbdfuse over nbdkit", iops[1], atLeast(2))
	}
	return err
}

// nbdfuseLoop puts a server behind nbdfuse, and that behind a loop device with
// direct I/O.
func (b *bench) nbdfuseLoop(behind *server) (s *server, release func(), err error) {
	dir := filepath.Join(b.dir, "nbdfuse")
	if err := os.Mkdir(dir, 0o700); err != nil {
		return nil, nil, err
	}
	if s, err = b.start(b.command("nbdfuse", dir, behind.URI)); err != nil {
		return nil, nil, err
	}
	release = func() {
		// This must run even if the benchmark has been interrupted.
		lasting := bench{ctx: context.WithoutCancel(b.ctx)}
		if s.Device != "" {
			_, _ = lasting.run("losetup", "--detach", s.Device)
		}
		_, _ = lasting.run("umount", "--lazy", dir) // nbdfuse may have unmounted it.
	}
	file := filepath.Join(dir, "nbd")
	for range 500 {
		if _, err := os.Stat(file); err == nil {
			break
		}
		time.Sleep(20 * time.Millisecond)
	}
	out, err := b.run("losetup", "--find", "--show", "--direct-io=on", file)
	if err != nil {
		release()
		return nil, nil, errors.Join(err, s.stop())
	}
	s.Device = strings.TrimSpace(string(out))
	return s, release, nil
}
