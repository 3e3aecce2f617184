package stack

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"sync"
	"time"

	"flashemu/device"
	"flashemu/internal/base/private"
	"flashemu/internal/base/usage"
	"flashemu/internal/emu/arrayfile"
	"flashemu/internal/emu/control"
	"flashemu/internal/emu/image"
	"flashemu/internal/emu/profile"
	"flashemu/internal/result"
	"flashemu/raid"
)

// pollEvery is how often a verb that waits for a rebuild or a scrub looks at it.
const pollEvery = 50 * time.Millisecond

// An array is the bottom layer of a stack of several drives.
type array struct {
	*image.Array
	stack *Stack
	// replacing lets one replacement run at a time.
	replacing sync.Mutex
	replaced  flashWork
	// lastReads has the bytes at the last sample.
	lastReads struct{ members, membersUnwritten, host, hostUnwritten int64 }
}

func (s *Stack) addArray(files *image.Array, err error) error {
	if err != nil {
		return err
	}
	a := &array{Array: files, stack: s}
	s.Drives = files.Members
	s.push(a)
	for i := range a.Members {
		a.putFaultsBeforeMember(i)
	}
	if text := files.Replaced(); text != nil {
		return json.Unmarshal(text, &a.replaced)
	}
	return nil
}

func (a *array) device() Device { return a.Array.Array }

func (a *array) loadDevice() device.Device { return a.device() }

func (a *array) peek(p []byte, offset int64) error { return private.Of(a).Peek(p, offset) }

func (a *array) bufferedSince(offset, limit int64) (int64, device.Time) {
	return private.Of(a).BufferedSince(offset, limit)
}

func (a *array) checkpoint() error { return a.Save() }

func (a *array) revised(member int) error { return a.SaveProfile(member) }

func (a *array) renew() error {
	private.Of(a).ResetCounters()
	return nil
}

func (a *array) close() error { return a.Stamp() }

// flashWork is what drives add to their array's counters. The array keeps that of
// a drive that is replaced, or its write amplification would fall.
type flashWork struct {
	result.Stat
	// AgedBytes went to the drives directly, and count as the host's.
	AgedBytes int64 `json:"aged_bytes"`
}

func (w *flashWork) add(d *image.Drive, stat *result.Stat) {
	w.AddFlash(stat)
	w.AgedBytes += d.Counts().AgedBytes
}

func (w *flashWork) encode() json.RawMessage {
	counters := w.FlashCounters()
	counters["aged_bytes"] = w.AgedBytes
	text, _ := json.Marshal(counters) // Integers cannot fail.
	return text
}

// addStat gives the host's counters of the array, and the flash's summed over the
// members. Its write amplification therefore includes parity and migration.
func (a *array) addStat(stat *result.Stat, eraseCounts bool) {
	in := a.Status()
	*stat = result.Stat{
		Profile: fmt.Sprintf("raid%d-%s", in.Level, in.Layout), State: result.Healthy,
		SizeBytes: a.Size(), CapacityBytes: a.Size(),
		HostReads: in.Reads, HostWrites: in.Writes, Flushes: in.Flushes,
		HostBytesRead: in.BytesRead, HostBytesWritten: in.BytesWritten, HostBytesTrimmed: in.BytesTrimmed,
		Array: &result.Array{
			Level: in.Level, Width: in.Width, ChunkBytes: in.Chunk, Layout: string(in.Layout),
			Segments: in.Segments, MovedChunks: in.MovedChunks, Scrub: (*result.Scrub)(in.Scrub),
		},
	}
	result.CopyCounters(stat.Array, in.Counters)
	var counts []int64
	var mapped, used float64
	writable, work := false, a.replaced
	for i, d := range a.Members {
		m := driveStat(d, true)
		if counts = append(counts, m.EraseCounts...); !eraseCounts {
			m.EraseCounts = nil
		}
		addMembership(&m, i, in.Members[i])
		m.Faults = a.stack.Faults.InForce(&i)
		work.add(d, &m)
		stat.Superblocks += m.Superblocks
		stat.RetiredSuperblocks += m.RetiredSuperblocks
		stat.RetiredBlocks += m.RetiredBlocks
		stat.UnsafeShutdowns = max(stat.UnsafeShutdowns, m.UnsafeShutdowns)
		stat.PercentageUsed = max(stat.PercentageUsed, m.PercentageUsed)
		if m.Member.Failure == "" {
			mapped += float64(min(m.MappedBytes, m.Member.UsedBytes))
			used += float64(m.Member.UsedBytes)
			writable = writable || m.State != result.WornOut
		}
		if m.State != result.Healthy {
			stat.State = result.Degraded
		}
		stat.Members = append(stat.Members, m)
	}
	stat.HostBytesWritten += work.AgedBytes
	stat.AddFlash(&work.Stat)
	if used > 0 {
		stat.MappedBytes = int64(float64(stat.SizeBytes) * (mapped / used))
	}
	switch {
	case in.Broken:
		stat.State = result.Failed
	case in.ReadOnly || !writable:
		stat.State = result.WornOut
	}
	if stat.EraseCount, stat.WearHistogram = wearOf(counts); eraseCounts {
		stat.EraseCounts = counts
	}
	for _, m := range stat.Members {
		addPredicted(stat, m.PredictedErases)
	}
}

// addMembership adds to a drive's stat how it stands in the array.
func addMembership(stat *result.Stat, i int, in raid.MemberStatus) {
	stat.Member = membership(i, in)
	switch {
	case stat.State == result.WornOut:
	case in.Failure != "":
		stat.State = result.Failed
	case in.Rebuilding || in.LostChunks > 0:
		stat.State = result.Degraded
	}
}

func membership(i int, in raid.MemberStatus) *result.Membership {
	m := &result.Membership{
		Index: i, UsedBytes: in.UsedBytes, Failure: in.Failure, Stalled: in.Stalled,
		LostChunks: in.LostChunks, Slowness: in.Slowness, Fast: in.Fast,
	}
	if in.Rebuilding {
		m.Rebuilt = new(float64(in.RebuiltBytes) / float64(max(in.UsedBytes, 1)))
	}
	return m
}

// addSample takes the members' share of unwritten bytes since the last sample to be
// the host's, as they also read for parity and for rebuilds.
func (a *array) addSample(s *Sample) {
	host, last := a.Status(), &a.lastReads
	if s.BytesRead > last.members {
		share := float64(s.UnwrittenBytesRead-last.membersUnwritten) / float64(s.BytesRead-last.members)
		last.hostUnwritten += int64(min(max(share, 0), 1) * float64(host.BytesRead-last.host))
	}
	last.members, last.membersUnwritten, last.host = s.BytesRead, s.UnwrittenBytesRead, host.BytesRead
	s.Reads, s.BytesRead, s.UnwrittenBytesRead = host.Reads, host.BytesRead, last.hostUnwritten
	for _, m := range host.Members {
		s.MemberFailures = append(s.MemberFailures, m.Failure)
	}
}

func (a *array) addVerbs(verbs control.Verbs, h Host) {
	control.Fail.Handle(verbs, func(_ context.Context, member int, _ control.Progress) (stat result.Stat, err error) {
		err = do(h, func() error {
			if _, err := a.stack.Drive(&member); err != nil {
				return err
			}
			defer func() { stat = a.stack.Stat(false) }()
			return a.fail(member)
		})
		return stat, errors.Join(err, a.Sync())
	})
	control.Replace.Handle(verbs, func(ctx context.Context, r control.Replacement, progress control.Progress) (control.Replaced, error) {
		return a.replace(ctx, h, r, progress)
	})
	control.Scrub.Handle(verbs, func(ctx context.Context, args control.ScrubArgs, progress control.Progress) (report result.Scrub, err error) {
		if err := do(h, func() error { return usage.Wrap(a.startScrub(!args.Check)) }); err != nil {
			return report, err
		}
		err = a.poll(ctx, h, func(status raid.Status) bool {
			report = result.Scrub(*status.Scrub)
			progress(float64(report.Checked) / float64(report.Stripes))
			return args.Wait && report.Running
		})
		return report, errors.Join(err, a.Sync())
	})
}

// startScrub refuses a repair that would find nothing, as no wrong byte reaches a read
// from which the array works out a write.
func (a *array) startScrub(repair bool) error {
	if i := a.stack.Faults.CorruptMember(); repair && i >= 0 {
		return fmt.Errorf("member %d has a corrupt fault, and a repair from its bytes would damage the image; use scrub --check, or clear the fault", i)
	}
	return a.Scrub(repair)
}

func (a *array) replace(ctx context.Context, h Host, r control.Replacement, progress control.Progress) (done control.Replaced, err error) {
	if done.OldFolder, err = a.install(h, r); err != nil {
		return done, err
	}
	err = a.poll(ctx, h, func(status raid.Status) bool {
		if done.Membership = *membership(r.Member, status.Members[r.Member]); done.Rebuilt != nil {
			progress(*done.Rebuilt)
		}
		return r.Wait && done.Rebuilt != nil && done.Stalled == ""
	})
	if err == nil && (done.Stalled != "" || done.Failure != "") {
		err = fmt.Errorf("member %d %s", r.Member, done.Problem())
	}
	return done, errors.Join(err, a.Sync())
}

// install makes the new drive's files off the loop, and starts its rebuild.
func (a *array) install(h Host, r control.Replacement) (aside string, err error) {
	a.replacing.Lock()
	defer a.replacing.Unlock()
	var p *profile.Profile
	var replaced flashWork
	if err := do(h, func() error {
		old, err := a.stack.Drive(&r.Member)
		if err != nil {
			return err
		}
		replaced = a.replaced
		replaced.add(old, new(driveStat(old, false)))
		p, err = a.newProfile(r)
		return err
	}); err != nil || p == nil {
		return "", err
	}
	d, aside, err := a.NewMember(r.Member, p, replaced.encode(), h.Do)
	if err != nil {
		return "", err
	}
	return aside, do(h, func() error {
		a.replaced = replaced
		return a.installMember(r.Member, d)
	})
}

func (a *array) installMember(member int, d *image.Drive) error {
	a.stack.power.memberIsOn(member)
	defer a.putFaultsBeforeMember(member)
	return a.Install(member, d)
}

// newProfile gives the checked profile of a replacement, or nil if there is only
// a rebuild to resume.
func (a *array) newProfile(r control.Replacement) (*profile.Profile, error) {
	if a.Status().Members[r.Member].Rebuilding && r.Profile == "" {
		a.Resume()
		return nil, nil
	}
	p, err := profile.Parse("the new drive's profile", []byte(cmp.Or(r.Profile, a.MemberProfile(r.Member))))
	if err != nil {
		return nil, err
	}
	return p, usage.Wrap(errors.Join(arrayfile.CheckMember(p), private.Of(a).Replaceable(r.Member, p.Drive.Size)))
}

// poll looks at the array until more says no.
func (a *array) poll(ctx context.Context, h Host, more func(raid.Status) bool) error {
	for {
		var status raid.Status
		if err := h.Do(func() { status = a.Status() }); err != nil || !more(status) {
			return err
		}
		select {
		case <-ctx.Done():
			return errors.New("the server stopped first")
		case <-time.After(pollEvery):
		}
	}
}
