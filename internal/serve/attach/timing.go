package attach

import (
	"context"
	"errors"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"flashemu/internal/base/blockdev"
	"flashemu/internal/serve/pacer"
)

// What a block device adds to a request has two parts. The kernel counts the first in
// the device's stat file, from the block layer's request to its completion; less the
// time that the server held the request, that follows the load. The second is the
// application's system call and wake-up, which a probe measures once.

const (
	// The probe is rounds of so many reads, each held about as long as a flash read,
	// so that the reader has gone to sleep.
	probeRounds, probeReads = 5, 100
	probeHold               = 60 * time.Microsecond
	// maxOutside bounds what the probe finds. On a host that is busy just then it finds
	// far more, and replies would be early for as long as the device is attached.
	maxOutside = 15 * time.Microsecond
	// probeLimit ends the probe on a host that is too slow or too busy for it.
	probeLimit = 500 * time.Millisecond
	// deepSleep is how long an idle core polls before it halts, as Linux and KVM are set
	// by default. An application that waits longer takes longer to wake than the probe.
	deepSleep = 200 * time.Microsecond
	// The counters are read every samplePeriod. They count milliseconds, so a sample
	// is used once it has enoughRequests.
	samplePeriod   = 50 * time.Millisecond
	enoughRequests = 500
)

// kernelTimes is some of a stat file (Documentation/block/stat.rst).
type kernelTimes struct {
	// ops are the reads and the writes.
	ops     [2]pacer.Totals
	flushes int64
}

func readKernelTimes(d blockdev.Device) (k kernelTimes) {
	var fields [17]int64
	for i, text := range strings.Fields(d.Attribute("stat")) {
		if i < len(fields) {
			fields[i], _ = strconv.ParseInt(text, 10, 64) // The kernel prints numbers.
		}
	}
	for op := range k.ops {
		k.ops[op] = pacer.Totals{Replies: fields[4*op], Time: time.Duration(fields[4*op+3]) * time.Millisecond}
	}
	k.flushes = fields[15]
	return k
}

// meanSince is the mean time of the requests after an earlier sample.
func meanSince(now, earlier pacer.Totals) time.Duration {
	return (now.Time - earlier.Time) / time.Duration(max(1, now.Replies-earlier.Replies))
}

// A transportTimer keeps a port's estimate of what its block device adds.
type transportTimer struct {
	device blockdev.Device
	loop   *pacer.Loop
	port   *pacer.Port

	// inKernel is the first part, for reads and writes, and outside the second.
	inKernel [2]time.Duration
	outside  time.Duration
	// unloaded is inKernel as the probe found it.
	unloaded [2]time.Duration
	last     kernelTimes
	// sparse says that requests end more than deepSleep apart, and heldMean is how long
	// the server has them.
	sparse   bool
	heldMean [2]time.Duration
	// kernel and held are the counters at the start of the present sample.
	kernel kernelTimes
	held   [2]pacer.Totals
}

// timeTransport probes the device, and follows its counters until the detach.
func (a *Attachment) timeTransport(loop *pacer.Loop, size int64) {
	t := &transportTimer{device: a.device, loop: loop, port: a.transport.port()}
	if err := t.probe(size, a.blockSize); err != nil {
		a.log.Warn().Msgf("cannot time %s, so compensation and timing_error leave out an application's wake-up: %v", a.Path(), err)
	}
	t.kernel, t.held = readKernelTimes(t.device), t.readHeld()
	t.publish()
	ctx, stop := context.WithCancel(context.Background())
	a.undo = append(a.undo, stop)
	go func() {
		for ticks := time.Tick(samplePeriod); ; {
			select {
			case <-ctx.Done():
				return
			case <-ticks:
				t.sample(readKernelTimes(t.device))
			}
		}
	}()
}

func (t *transportTimer) readHeld() (held [2]pacer.Totals) {
	_ = t.loop.Do(func() { held[0], held[1] = t.port.Held() }) // A stopped loop holds nothing.
	return held
}

func (t *transportTimer) publish() {
	added := [2]time.Duration{t.inKernel[0] + t.outside, t.inKernel[1] + t.outside}
	wakes := [2]bool{t.sparse && t.heldMean[0] > deepSleep, t.sparse && t.heldMean[1] > deepSleep}
	_ = t.loop.Post(func() { // A stopped loop needs none.
		for op := range added {
			if wakes[op] {
				added[op] += t.loop.WakeUpTime() / 2 // The kernel counts the other half (assumed).
			}
		}
		t.port.SetTransport(added[0], added[1])
	})
}

// sample takes each direction's mean once it has enough requests. Before that it takes
// one that differs by more than the counters' rounding, as when the load has changed.
func (t *transportTimer) sample(now kernelTimes) {
	if now == t.last {
		if t.inKernel != t.unloaded { // The next load starts from an empty queue.
			t.inKernel, t.kernel, t.held = t.unloaded, now, t.readHeld()
			t.publish()
		}
		return
	}
	completed := now.ops[0].Replies + now.ops[1].Replies - t.last.ops[0].Replies - t.last.ops[1].Replies
	t.last, t.sparse = now, time.Duration(completed)*deepSleep < samplePeriod
	held := t.readHeld()
	for op := range held {
		requests := now.ops[op].Replies - t.kernel.ops[op].Replies
		if requests == 0 || held[op] == t.held[op] {
			continue
		}
		t.heldMean[op] = meanSince(held[op], t.held[op])
		// The kernel counts a flush, with its wait for the flash, as a write.
		flushed := op == 1 && now.flushes != t.kernel.flushes
		measured := max(0, meanSince(now.ops[op], t.kernel.ops[op])-t.heldMean[op])
		// A request that only one side has counted yet is as good as rounding.
		rounding := (2*time.Millisecond + 2*t.heldMean[op]) / time.Duration(requests)
		switch {
		case flushed:
			t.kernel.flushes = now.flushes
		case requests >= enoughRequests || (measured-t.inKernel[op]).Abs() > rounding:
			t.inKernel[op] = measured
		default:
			continue
		}
		t.kernel.ops[op], t.held[op] = now.ops[op], held[op]
	}
	t.publish()
}

// probe times direct reads that the port answers itself, so that they leave no mark on
// the drive. No read of the page cache's, such as udev's, has their offset and length.
func (t *transportTimer) probe(size, blockSize int64) error {
	p := pacer.Probe{Offset: size/2&^(16<<10-1) + blockSize, Length: max(largeBlock, 3*blockSize), Hold: probeHold}
	if p.Offset+p.Length > size {
		return errors.New("it is too small")
	}
	buffer, err := unix.Mmap(-1, 0, int(p.Length), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
	if err != nil {
		return os.NewSyscallError("mmap", err)
	}
	defer func() { _ = unix.Munmap(buffer) }()
	if err := t.loop.Do(func() { t.port.SetProbe(p) }); err != nil {
		return err
	}
	defer func() { _ = t.loop.Do(func() { t.port.SetProbe(pacer.Probe{}) }) }()
	return t.device.With(unix.O_RDONLY|unix.O_DIRECT, func(fd int) error {
		return t.probeRounds(func() error {
			_, err := unix.Pread(fd, buffer, p.Offset)
			return os.NewSyscallError("pread", err)
		})
	})
}

// probeRounds times several rounds. Each ends just as the kernel's count of
// milliseconds steps, which makes that count exact to within one read.
func (t *transportTimer) probeRounds(read func() error) error {
	var inKernel, outside []time.Duration
	var before, seen pacer.Totals
	var heldBefore pacer.Totals
	began := time.Now()
	for round := 0; round <= probeRounds && (round < 2 || time.Since(began) < probeLimit); round++ {
		seen = pacer.Totals{}
		var last, now pacer.Totals
		// Round 0 warms up. A device that keeps no statistics never steps.
		for reads := int64(min(round, 1) * probeReads); seen.Replies <= reads+1 || now.Time == last.Time && seen.Replies < reads+probeReads; seen.Replies++ {
			start := time.Now()
			if err := read(); err != nil {
				return err
			}
			if seen.Time += time.Since(start); seen.Replies >= reads {
				last, now = now, readKernelTimes(t.device).ops[0]
			}
		}
		held := t.heldReads()
		if added := meanSince(seen, pacer.Totals{}) - meanSince(held, heldBefore); round > 0 {
			kernel := min(max(0, meanSince(now, before)-meanSince(held, heldBefore)), added)
			inKernel, outside = append(inKernel, kernel), append(outside, added-kernel)
		}
		before, heldBefore = now, held
	}
	slices.Sort(inKernel)
	slices.Sort(outside)
	t.outside = min(max(0, outside[(len(outside)-1)/2]), maxOutside)
	t.unloaded = [2]time.Duration{max(0, inKernel[0]), max(0, inKernel[0])}
	t.inKernel = t.unloaded
	return nil
}

// heldReads is for the probe's thread, which lacks the descriptor that wakes the loop.
func (t *transportTimer) heldReads() pacer.Totals {
	held := make(chan [2]pacer.Totals)
	go func() { held <- t.readHeld() }()
	return (<-held)[0]
}
