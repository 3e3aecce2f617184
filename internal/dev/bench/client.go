package main

import (
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"time"

	"flashemu/internal/result"
)

func init() {
	register("client", "latency at fio and flashgauge against sim, with no slowdown (needs root)", func(b *bench) error {
		for _, profile := range clientProfiles {
			if err := b.clientLatency(profile, "--profile="+profile); err != nil {
				return err
			}
		}
		// By the error model, 200 cycles cost a read five retries.
		return b.clientLatency("tlc at 5 retries", "--set=wear.initial_cycles=200")
	})
}

var (
	clientProfiles = []string{"tlc", "970pro", "sata"}
	withinATenth   = between(0.9, 1.1)
)

func (b *bench) simulate(j job, args ...string) (result.Run, error) {
	return runJSON[result.Run](b, "flashemu", slices.Concat([]string{"sim"}, j.flags(), args)...)
}

// serveWritten serves a drive with real contents, which lie on flash as sim's do.
func (b *bench) serveWritten(drive []string, args ...string) (*server, error) {
	image := b.socketPath("image")
	raw := image + ".raw"
	if err := writeRandom(raw, b.clientSize()); err != nil {
		return nil, err
	}
	defer func() { _ = os.Remove(raw) }()
	if _, err := b.run("flashemu", append([]string{"import", raw, image}, drive...)...); err != nil {
		return nil, err
	}
	s, err := b.serve(append(args, image)...)
	if err == nil {
		s.contents = filepath.Join(image, "contents")
	}
	return s, err
}

// cache reads the file that holds a server's data, as some hosts evict idle pages.
func (b *bench) cache(s *server) error {
	_, err := b.run("cksum", s.contents)
	return err
}

func (b *bench) clientSize() int64 { return pick[int64](b, 1<<30, 256<<20) }

func writeRandom(path string, size int64) error {
	file, err := os.Create(path)
	if err != nil {
		return err
	}
	_, err = io.CopyN(file, rand.NewChaCha8([32]byte{}), size)
	return errors.Join(err, file.Close())
}

func (b *bench) clientLatency(name, setting string) error {
	drive := []string{setting, fmt.Sprint("--size=", b.clientSize())}
	loop, err := b.serveWritten(drive, "--attach=loop")
	if err != nil {
		return err
	}
	socket := &server{URI: loop.URI}
	think := []string{"--thinktime=200"}
	for _, c := range []struct {
		client string
		depth  int
		read   func(job) (fioResult, error)
	}{
		{"fio on the socket", 1, b.fioReads(socket)},
		{"fio on the socket", 4, b.fioReads(socket)},
		{"fio on the loop device", 1, b.fioReads(loop)},
		{"fio on the socket, thinking 200 µs", 1, b.fioReads(socket, think...)},
		{"fio on the loop device, thinking 200 µs", 1, b.fioReads(loop, think...)},
		{"flashgauge on the socket", 1, b.gaugeReads(loop.URI)},
		{"flashgauge on the socket", 4, b.gaugeReads(loop.URI)},
		{"flashgauge on the loop device", 1, b.gaugeReads(loop.Device)},
		{"flashgauge on the socket, beside fio", 1, b.beside(b.fioReads(socket, "--rate_iops=1000"), b.gaugeReads(loop.URI))},
	} {
		j := job{"randread", "4k", c.depth}
		simulated, err := b.simulate(j, drive...)
		if err = errors.Join(err, b.cache(loop)); err != nil {
			return err
		}
		m, err := b.medians(func() ([]float64, error) {
			r, err := c.read(j)
			return []float64{r.mean, r.p1, r.p99}, err
		})
		if err != nil {
			return err
		}
		spread := "p99 " + amount(m[2], "")
		if m[1] > 0 {
			spread = "p1 " + amount(m[1], "") + ", " + spread
		}
		b.compare(fmt.Sprintf("%s: %s, depth %d (%s)", name, c.client, c.depth, spread), "µs", m[0], "`sim`", simulated.Read.Latency.Mean, withinATenth)
	}
	return loop.stop()
}

func (b *bench) fioReads(s *server, more ...string) func(job) (fioResult, error) {
	return func(j job) (fioResult, error) {
		return b.fioResult(j, slices.Concat(s.engine(), b.lasting(time.Second), more)...)
	}
}

// gaugeReads gives flashgauge's figures in fio's form. It has no p1.
func (b *bench) gaugeReads(target string) func(job) (fioResult, error) {
	return func(j job) (fioResult, error) {
		run, err := runJSON[result.Run](b, "flashgauge", append(j.flags(), "measure", target, "--runtime="+pick(b, "1s", "200ms"))...)
		return fioResult{iops: run.Read.IOPS, mean: run.Read.Latency.Mean, p99: run.Read.Latency.P99}, err
	}
}

// beside runs two clients at once, and gives the second's figures.
func (b *bench) beside(other, measured func(job) (fioResult, error)) func(job) (fioResult, error) {
	return func(j job) (fioResult, error) {
		ended := make(chan error)
		go func() {
			_, err := other(j)
			ended <- err
		}()
		time.Sleep(300 * time.Millisecond) // fio takes about that long to connect.
		r, err := measured(j)
		return r, errors.Join(err, <-ended)
	}
}
