package stack

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"flashemu/internal/base/private"
	"flashemu/internal/base/usage"
	"flashemu/internal/emu/arrayfile"
	"flashemu/internal/emu/image"
	"flashemu/internal/emu/profile"
	"flashemu/internal/result"
	"flashemu/raid"
)

// pollEvery is how often a verb that waits for a rebuild or a scrub looks at it.
const pollEvery = 50 * time.Millisecond

var errNoArray = usage.Errorf("this applies to an array, and this is one drive")

// Fail takes a member out of use, and gives the array's stat.
func (s *Stack) Fail(member int) (result.Stat, error) {
	if s.array == nil {
		return result.Stat{}, errNoArray
	}
	if _, err := s.Drive(&member); err != nil {
		return result.Stat{}, err
	}
	err := s.array.Fail(member)
	return s.Stat(false), err
}

// A Replacement is the arguments of the control verb "replace".
type Replacement struct {
	Member int `json:"member"`
	// Profile is the new drive's, as TOML. Without it the drive is like the old
	// one when that was made.
	Profile string `json:"profile,omitempty"`
	// Wait holds the answer until the rebuild has ended.
	Wait bool `json:"wait,omitempty"`
}

// Replaced is the result of the control verb "replace".
type Replaced struct {
	result.Membership
	// OldFolder is where the old drive's files now lie, if it had any.
	OldFolder string `json:"old_folder,omitempty"`
}

// Replace gives a failed member a new drive and starts its rebuild. For a member
// that has one already, it goes on with the rebuild. It touches the stack only
// through run, and makes the drive's files outside it.
func (s *Stack) Replace(ctx context.Context, run image.Runner, r Replacement, progress func(done float64)) (Replaced, error) {
	var done Replaced
	if s.array == nil {
		return done, errNoArray
	}
	var err error
	if done.OldFolder, err = s.install(run, r); err != nil {
		return done, err
	}
	err = s.follow(ctx, run, func(status raid.Status) bool {
		if done.Membership = *membership(r.Member, status.Members[r.Member]); done.Rebuilt != nil {
			progress(*done.Rebuilt)
		}
		return r.Wait && done.Rebuilt != nil && done.Stalled == ""
	})
	if err == nil && (done.Stalled != "" || done.Failure != "") {
		err = fmt.Errorf("member %d %s", r.Member, done.Trouble())
	}
	return done, err
}

func (s *Stack) install(run image.Runner, r Replacement) (aside string, err error) {
	a := s.array
	a.replacing.Lock()
	defer a.replacing.Unlock()
	var old *image.Drive
	var p *profile.Profile
	var replaced workDone
	if stopped := run(func() {
		if old, err = s.Drive(&r.Member); err == nil {
			p, err = s.newProfile(r)
			replaced = a.replaced.plus(old)
		}
	}); stopped != nil || err != nil || p == nil {
		return "", cmp.Or(stopped, err)
	}
	d, aside, err := s.Image.ReplaceDrive(old, memberFolder(r.Member), s.Queue, p, run)
	if err != nil {
		return "", err
	}
	a.manifest.Profiles[r.Member], a.manifest.Replaced = string(p.TOML()), replaced
	if err := s.saveManifest(); err != nil {
		s.Image.Forget(d)
		return "", err
	}
	stopped := run(func() {
		s.Drives[r.Member], a.replaced = d, replaced
		err = a.Replace(r.Member, asMember(d))
	})
	return aside, cmp.Or(stopped, err)
}

// newProfile gives the checked profile of a replacement, or nil if there is only
// a rebuild to go on with.
func (s *Stack) newProfile(r Replacement) (*profile.Profile, error) {
	a := s.array
	if a.Status().Members[r.Member].Rebuilding && r.Profile == "" {
		a.Resume()
		return nil, nil
	}
	p, err := profile.Parse("the new drive's profile", []byte(cmp.Or(r.Profile, a.manifest.Profiles[r.Member])))
	if err != nil {
		return nil, err
	}
	return p, usage.Wrap(errors.Join(arrayfile.CheckMember(p), private.Of(a).Replaceable(r.Member, p.Drive.Size)))
}

// follow looks at the array until more says no.
func (s *Stack) follow(ctx context.Context, run image.Runner, more func(raid.Status) bool) error {
	for {
		var status raid.Status
		if err := run(func() { status = s.array.Status() }); err != nil || !more(status) {
			return err
		}
		select {
		case <-ctx.Done():
			return errors.New("the server stopped first")
		case <-time.After(pollEvery):
		}
	}
}

// ScrubArgs are the arguments of the control verb "scrub".
type ScrubArgs struct {
	// Check only counts what is wrong.
	Check bool `json:"check,omitempty"`
	// Wait holds the answer until the scrub has ended.
	Wait bool `json:"wait,omitempty"`
}

// Scrub starts a scrub. It touches the stack only through run.
func (s *Stack) Scrub(ctx context.Context, run image.Runner, args ScrubArgs, progress func(done float64)) (report *result.Scrub, err error) {
	if s.array == nil {
		return nil, errNoArray
	}
	if stopped := run(func() { err = s.array.Scrub(!args.Check) }); stopped != nil || err != nil {
		return nil, cmp.Or(stopped, usage.Wrap(err))
	}
	err = s.follow(ctx, run, func(status raid.Status) bool {
		report = (*result.Scrub)(status.Scrub)
		progress(float64(report.Checked) / float64(report.Stripes))
		return args.Wait && report.Running
	})
	return report, err
}
