package stack

import (
	"context"
	"fmt"

	"flashemu/internal/emu/image"
	"flashemu/internal/emu/profile"
)

// A Revision is what a copy changes.
type Revision struct {
	// Set holds settings, each as key=value.
	Set []string
	// Member picks one drive of an array. With nil, all are changed.
	Member *int
	// Warn, if not nil, is told of a member that the copy has failed.
	Warn func(string)
}

// Copy makes a new image at dst that is the one at src, but for the revision.
// progress is told the share done.
func Copy(ctx context.Context, src, dst string, r Revision, progress func(done float64)) (image.Copied, error) {
	from, err := image.Open(src, image.ReadOnly)
	if err != nil {
		return image.Copied{}, err
	}
	defer from.Abandon()
	to, err := image.Create(dst)
	if err != nil {
		return image.Copied{}, err
	}
	defer to.Abandon()
	// On the source this changes nothing, and finds what is wrong before any copying.
	if err := r.apply(src, image.ReadOnly); err != nil {
		return image.Copied{}, err
	}
	copied, err := to.CopyFrom(ctx, from, progress)
	if err == nil {
		err = r.apply(to.Dir(), image.ReadWrite)
	}
	if err == nil && len(r.Set) > 0 {
		err = opens(to.Dir())
	}
	if err != nil {
		return copied, fmt.Errorf("%s was not made: %w", dst, err)
	}
	return copied, to.Close()
}

func opens(path string) error {
	s, err := Open(path, image.ReadOnly)
	if err != nil {
		return err
	}
	s.Image.Abandon()
	return nil
}

func (r Revision) apply(path string, mode image.Mode) error {
	if len(r.Set) == 0 {
		return nil
	}
	s, err := Open(path, mode)
	if err != nil {
		return err
	}
	defer s.Image.Abandon()
	if stat := s.Stat(false); mode == image.ReadWrite && r.Warn != nil {
		for _, line := range append(stat.MemberProblems(), s.Image.Notices...) {
			r.Warn("in the copy, " + line)
		}
	}
	if r.Member != nil {
		if _, err := s.Drive(r.Member); err != nil {
			return err
		}
	}
	for i, d := range s.Drives {
		if r.Member != nil && i != *r.Member {
			continue
		}
		var p *profile.Profile
		if p, err = d.Profile.Revised(r.Set); err == nil {
			err = d.Revise(p)
		}
		if err != nil && len(s.Drives) > 1 {
			return fmt.Errorf("member %d: %w", i, err)
		} else if err != nil {
			return err
		}
		if err := s.each(func(l layer) error { return l.revised(i) }); err != nil {
			return err
		}
	}
	return s.Close()
}

// Renew takes from every drive the wear and counters of the writes so far, and
// leaves their contents. The stack may then only be preconditioned and closed.
func (s *Stack) Renew() error {
	if err := s.each(layer.renew); err != nil {
		return err
	}
	for _, d := range s.Drives {
		if err := d.Renew(); err != nil {
			return err
		}
	}
	return nil
}
