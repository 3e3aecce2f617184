package main

import (
	"errors"
	"fmt"
	"path/filepath"
)

func init() {
	register("vhost", "flashgauge over vhost-user, against sim and against qemu-storage-daemon", func(b *bench) error {
		return errors.Join(b.vhostAgainstSim(), b.vhostAgainstQEMU())
	})
}

func (b *bench) serveVhost(args ...string) (*server, error) {
	return b.serveWritten([]string{fmt.Sprint("--size=", b.clientSize())}, append(args, "--vhost-user="+b.socketPath("vhost"))...)
}

func (b *bench) vhostIOPS(s *server, depth int) trial {
	return func() (float64, error) {
		if err := b.cache(s); err != nil {
			return 0, err
		}
		r, err := b.gaugeReads("vhost-user:" + s.VhostUser)(job{"randread", "4k", depth})
		return r.iops, err
	}
}

func (b *bench) vhostAgainstSim() error {
	s, err := b.serveVhost()
	if err != nil {
		return err
	}
	for _, depth := range []int{1, 8, 32, 128} {
		simulated, err := b.simulate(job{"randread", "4k", depth}, fmt.Sprint("--size=", b.clientSize()))
		if err != nil {
			return err
		}
		iops, err := b.alternate(b.vhostIOPS(s, depth))
		if err != nil {
			return err
		}
		goal := withinATenth
		if depth == 128 {
			goal = target{}
		}
		b.compare(fmt.Sprint("4 KiB random reads of tlc at depth ", depth), "IOPS", iops[0], "`sim`", simulated.Read.IOPS, goal)
	}
	return s.stop()
}

// vhostAgainstQEMU gives the rival a file in the page cache, as ours is, and tries both
// of its ways to read that.
func (b *bench) vhostAgainstQEMU() error {
	const depth = 32
	ours, err := b.serveVhost("--timing=off")
	raw := filepath.Join(b.dir, "qemu.raw")
	if err = errors.Join(err, writeRandom(raw, b.clientSize())); err != nil {
		return err
	}
	trials := []trial{b.vhostIOPS(ours, depth)}
	engines := []string{"threads", "io_uring"}
	goals := []target{atLeast(3), {}} // The first is its default.
	for _, aio := range engines {
		socket := b.socketPath("qemu")
		theirs, err := b.start(b.command("qemu-storage-daemon", "--blockdev=driver=file,node-name=f,read-only=on,aio="+aio+",filename="+raw,
			"--export=type=vhost-user-blk,id=e,node-name=f,addr.type=unix,addr.path="+socket))
		if err == nil {
			err = theirs.awaitSocket(socket)
		}
		if err != nil {
			return err
		}
		theirs.VhostUser, theirs.contents = socket, raw
		trials = append(trials, b.vhostIOPS(theirs, depth))
	}
	iops, err := b.alternate(trials...)
	for i := 1; i < len(iops); i++ {
		b.compare(fmt.Sprint("4 KiB random reads at depth ", depth, ", timing off"), "IOPS", iops[0], "qemu-storage-daemon, aio="+engines[i-1], iops[i], goals[i-1])
	}
	return err
}
