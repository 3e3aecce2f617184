package nvmm

import (
	"cmp"
	"errors"
	"fmt"
	"hash/fnv"
	"math/bits"
	"time"

	"flashemu/device"
	"flashemu/internal/base/private"
)

// A Volume is a drive behind a DRAM cache, with checkpoints.
type Volume struct {
	hooks
	queue *device.Queue
	drive device.Device
	// ftl is nil unless the drive is an ftl.Drive.
	ftl    private.Drive
	config Config
	opts   private.VolumeOptions
	// shift turns segments into bytes.
	shift int
	// boot is the hash of the host's boot ID, and session the header's Session.
	boot, session uint64

	table     table
	header    header
	committer committer
	// durableHead is the ring's head at the last commit that has ended.
	durableHead position
	sweeper     sweeper
	// failure refuses all changes, and sweepErr only rollbacks.
	failure, sweepErr error
	// refusal is the error of a drive that has turned read-only.
	refusal           error
	expiring, undoing bool
	buffer, summed    []byte
	records           [maxRun * recordSize]byte

	cache     cache
	bus       bus
	transfers transfers
	streams   [8]stream
	faultTime time.Duration
	counts    Counts

	active     int
	idle       []*access
	stalled    [finished]accessList
	resumption device.EventFunc
	// Requests are held while the first of the jobs needs the volume to itself.
	jobs    []*job
	holding bool
	held    []*device.Request
}

// New makes an empty volume on a drive of Config.DriveSize bytes. Its contents go
// to a store of that size, which must read as zeros; with nil it models time
// alone. The drive gets requests without data, so it needs no store. It may share
// this one if it applies a trim when that is submitted, as an ftl.Drive does.
func New(queue *device.Queue, drive device.Device, c Config, contents device.Store) (*Volume, error) {
	return create(queue, drive, c, private.VolumeOptions{Contents: contents})
}

// create is New with all options. The stores must read as zeros.
func create(queue *device.Queue, drive device.Device, c Config, opts private.VolumeOptions) (*Volume, error) {
	v, err := build(queue, drive, c, opts)
	if err != nil {
		return nil, err
	}
	v.header = header{Size: c.Size, SegmentSize: c.SegmentSize, Ring: c.spares(), ID: uint32(mix(opts.Nonce))}
	if opts.Table != nil {
		// A commit then needs no more of the host's disk.
		if err := opts.Table.Write(make([]byte, recordsAt), 0); err != nil {
			return nil, err
		}
	}
	return v, v.initialCommit()
}

// reopen gives the volume that the stores hold, as it was when it was last used,
// however that ended. Its cache is empty.
func reopen(queue *device.Queue, drive device.Device, c Config, opts private.VolumeOptions) (*Volume, error) {
	if opts.Table == nil {
		return nil, errors.New("a volume cannot be opened without its page table")
	}
	v, err := build(queue, drive, c, opts)
	if err == nil {
		err = v.load()
	}
	if err != nil {
		return nil, err
	}
	return v, v.initialCommit()
}

func build(queue *device.Queue, drive device.Device, c Config, opts private.VolumeOptions) (*Volume, error) {
	if err := c.Validate(); err != nil {
		return nil, err
	}
	if drive.Size() < c.DriveSize() {
		return nil, fmt.Errorf("the drive has %d bytes, and the volume with its history needs %d", drive.Size(), c.DriveSize())
	}
	boot := fnv.New64a()
	_, _ = boot.Write([]byte(opts.Boot)) // A hash never fails.
	v := &Volume{
		queue: queue, drive: drive, config: c, opts: opts, shift: bits.TrailingZeros64(uint64(c.SegmentSize)),
		boot: boot.Sum64(), session: mix(^opts.Nonce), summed: make([]byte, PageSize),
		table: newTable(c), cache: newCache(c), bus: newBus(c), buffer: make([]byte, c.SegmentSize),
	}
	if owner, ok := drive.(private.Owner[private.Drive]); ok {
		v.ftl = private.Of(owner)
	}
	private.Set(&v.hooks, volumeHooks{v})
	v.resumption = v.resume
	v.transfers.sentinel.older, v.transfers.sentinel.newer = &v.transfers.sentinel, &v.transfers.sentinel
	v.committer = committer{volume: v, onData: v.committer.dataSynced, onHeader: v.committer.headerSynced}
	v.sweeper.volume, v.sweeper.trim = v, device.Request{Op: device.Trim, Done: v.sweeper.trimmed}
	return v, nil
}

// initialCommit saves the table as it stands, before any request may change it.
func (v *Volume) initialCommit() error {
	if v.opts.TimingOnly {
		v.opts.Contents = nil
	}
	v.addJob(&job{run: func() {
		v.commit(func(err error) {
			if err == nil { // An error stays in v.failure.
				v.sweeper.start()
			}
			v.endJob()
		})
	}})
	return v.failure
}

// Size is the exported size in bytes.
func (v *Volume) Size() int64 { return v.config.Size }

// Submit starts a request.
func (v *Volume) Submit(r *device.Request) { v.admit(r, r.Check(v.Size())) }

// Bytes gives the volume as a device whose requests may have any alignment.
func (v *Volume) Bytes() device.Device { return bytewise{v} }

type bytewise struct{ volume *Volume }

func (b bytewise) Size() int64              { return b.volume.Size() }
func (b bytewise) Submit(r *device.Request) { b.volume.admit(r, checkBytes(r, b.Size())) }

// checkBytes is Request.Check without sectors.
func checkBytes(r *device.Request, size int64) error {
	if r.Op > device.Write || r.Offset < 0 || r.Length < 0 || r.Length > size-r.Offset || r.Data != nil && int64(len(r.Data)) != r.Length {
		return r.Check(size)
	}
	return nil
}

func (v *Volume) admit(r *device.Request, err error) {
	switch {
	case err != nil:
		v.queue.Complete(r, err)
	case v.holding:
		v.held = append(v.held, r)
	default:
		v.start(r)
	}
}

// writable gives the error for which a change is refused, or nil.
func (v *Volume) writable() error { return cmp.Or(v.failure, v.driveWritable()) }

// driveWritable asks an ftl.Drive. Of any other, it knows what the last transfers told.
func (v *Volume) driveWritable() error {
	if v.ftl != nil {
		return v.ftl.Writable()
	}
	return v.refusal
}

// Counts are a volume's counters, since it was opened.
type Counts struct {
	BytesRead, BytesWritten int64
	// Hits and Misses count each segment of each request. A segment that is already
	// on its way from flash is a hit. ColdMisses are those that found an empty line.
	Hits, Misses, ColdMisses int64
	// Prefetches counts the segments read ahead, and PrefetchHits those then used.
	Prefetches, PrefetchHits int64
	WrittenBackBytes         int64
	// Expired counts the checkpoints given up for room, and ReclaimedBytes their
	// versions.
	Expired, ReclaimedBytes int64
}

// Stats are a volume's counters and state.
type Stats struct {
	Counts
	// DirtyBytes are in the cache and not yet on flash.
	DirtyBytes int64
	// VersionBytes is what old versions take of HistoryBytes.
	VersionBytes, HistoryBytes int64
	// Checkpoints lists those that can be rolled back to, oldest first.
	Checkpoints []Token
}

// Stats gives the volume's counters and state.
func (v *Volume) Stats() Stats {
	t := &v.table
	s := Stats{
		Counts: v.counts, DirtyBytes: v.cache.dirty << v.shift,
		VersionBytes: int64(t.head-t.tail) << v.shift, HistoryBytes: int64(len(t.ring)) << v.shift,
	}
	for _, m := range t.checkpoints {
		s.Checkpoints = append(s.Checkpoints, v.token(m.savedCheckpoint))
	}
	return s
}
