package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"sync"
	"time"
)

func init() { register("live", "pacing while the live page and the metrics are watched", watched) }

const watchers = 32

func watched(b *bench) error {
	// run gives IOPS, and lateness at p50, p90 and p99.
	run := func(n int) ([]float64, error) {
		s, err := b.serve(append([]string{"--http=0"}, filledDrive...)...)
		if err != nil {
			return nil, err
		}
		stop := watch(b.ctx, s.HTTP, n)
		iops, err := b.fioFor(3*time.Second, s, job{"randread", "4k", 1})()
		if err = errors.Join(err, stop()); err != nil {
			return nil, err
		}
		stat, err := b.stat(s)
		if err != nil {
			return nil, err
		}
		return []float64{iops, stat.Lateness.P50, stat.Lateness.P90, stat.Lateness.P99}, s.stop()
	}
	m, err := b.medians(func() ([]float64, error) {
		with, err := run(watchers)
		if err != nil {
			return nil, err
		}
		without, err := run(0)
		return append(with, without...), err
	})
	if err != nil {
		return err
	}
	b.compare(fmt.Sprintf("4 KiB random reads at depth 1, with %d watchers", watchers), "IOPS", m[0], "none", m[4], atLeast(0.95))
	b.check("Lateness with those watchers, p50", "µs", m[1], atMost(2))
	b.compare("Lateness, p90", "µs", m[2], "none", m[6], target{})
	b.compare("Lateness, p99", "µs", m[3], "none", m[7], target{})
	return nil
}

// watch starts n watchers that each ask once a second, spread over the second.
// Half of them do as the page does, and half as Prometheus does.
func watch(ctx context.Context, address string, n int) (stop func() error) {
	ctx, cancel := context.WithCancel(ctx)
	errs := make([]error, n)
	var running sync.WaitGroup
	for i := range n {
		running.Go(func() {
			client := &http.Client{Transport: new(http.Transport), Timeout: 10 * time.Second}
			defer client.CloseIdleConnections()
			for wait := time.Second * time.Duration(i) / time.Duration(n); errs[i] == nil; wait = time.Second {
				select {
				case <-ctx.Done():
					return
				case <-time.After(wait):
					errs[i] = fetch(client, address+[]string{"/stat.json", "/metrics"}[i%2])
				}
			}
		})
	}
	return func() error {
		cancel()
		running.Wait()
		return errors.Join(errs...)
	}
}

func fetch(client *http.Client, url string) error {
	answer, err := client.Get(url)
	if err != nil {
		return err
	}
	defer answer.Body.Close()
	if answer.StatusCode != http.StatusOK {
		return fmt.Errorf("%s: %s", url, answer.Status)
	}
	_, err = io.Copy(io.Discard, answer.Body)
	return err
}
