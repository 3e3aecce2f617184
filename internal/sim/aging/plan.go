// Package aging takes a drive to an age, with no clock. A [Plan] holds a load, a
// [Goal] and an acceleration factor, and [Run] carries it out.
//
// A run simulates the load for one window after another (window.go). Above a
// factor of 1 it is the FF-SSD of Jiao, "Towards the Next Generation of Storage
// Stack for NAND Flash Memory-Based Systems", chapter 3: a predictor fits the
// last window (predict.go, grouped.go), the pace says how far that may be trusted
// (pace.go), and a jump projects it onto the drive (jump.go).
//
// Wall time decides only how the work is cut into slices, never its result.
package aging

import (
	"fmt"
	"io"
	"math"
	"strconv"
	"strings"

	"github.com/spf13/pflag"

	"flashemu/internal/base/units"
	"flashemu/internal/base/usage"
	"flashemu/internal/workload/load"
)

// The kinds of Goal.
const (
	Cycles      = "cycles"
	Written     = "written"
	DriveWrites = "drive-writes"
	WornOut     = "worn-out"
)

// Limits of a plan. The byte counters of a drive have room for maxWritten.
const (
	maxFactor  = 1e6
	maxAmount  = 1e9
	maxWritten = 256 * units.PiB
)

// A Goal is where a run stops. Cycles is the mean erase count, since the drive
// was new. Written and DriveWrites count the run's own writes.
type Goal struct {
	Kind string `json:"kind"`
	// Amount is cycles, bytes or multiples of the drive's size.
	Amount float64 `json:"amount,omitempty"`
}

// ParseGoal reads cycles=N, written=SIZE, drive-writes=N or worn-out.
func ParseGoal(text string) (Goal, error) {
	name, amount, hasAmount := strings.Cut(text, "=")
	g := Goal{Kind: strings.ToLower(strings.TrimSpace(name))}
	switch {
	case g.Kind == WornOut && !hasAmount:
		return g, nil
	case g.Kind == Written && hasAmount:
		bytes, err := units.ParseSize(amount)
		if err == nil && bytes > maxWritten {
			err = fmt.Errorf("%s is more than the limit of %s", amount, units.Size(maxWritten))
		}
		g.Amount = float64(bytes)
		return g, err
	case (g.Kind == Cycles || g.Kind == DriveWrites) && hasAmount:
		n, err := strconv.ParseFloat(strings.TrimSpace(amount), 64)
		if count, countErr := units.ParseCount(amount); countErr == nil {
			n, err = float64(count), nil
		}
		if g.Amount = n; err != nil || !(n >= 0 && n <= maxAmount) {
			return Goal{}, fmt.Errorf("%s needs a number from 0 to %s, like %[1]s=100", g.Kind, units.Count(maxAmount))
		}
		return g, nil
	}
	return Goal{}, fmt.Errorf("%q is not one of cycles=N, written=SIZE, drive-writes=N, worn-out", text)
}

// String gives the form that ParseGoal reads.
func (g Goal) String() string {
	switch g.Kind {
	case WornOut:
		return g.Kind
	case Written:
		return g.Kind + "=" + units.ExactSize(int64(g.Amount))
	}
	return g.Kind + "=" + strconv.FormatFloat(g.Amount, 'f', -1, 64)
}

// limits turns g into a sum of erase counts and a number of bytes. The run stops
// at the first of them.
func (g Goal) limits(superblocks, size int64) (erases, bytes int64) {
	erases, bytes = math.MaxInt64, maxWritten
	switch g.Kind {
	case Cycles:
		erases = int64(math.Ceil(g.Amount * float64(superblocks)))
	case Written:
		bytes = int64(g.Amount)
	case DriveWrites:
		bytes = int64(min(math.Ceil(g.Amount*float64(size)), float64(maxWritten)))
	}
	return erases, bytes
}

// Auto is the Factor that follows how steady the drive is.
const Auto = 0

// ParseFactor reads auto, or a number from 1 up.
func ParseFactor(text string) (float64, error) {
	text = strings.TrimSpace(text)
	if strings.EqualFold(text, "auto") {
		return Auto, nil
	}
	f, err := strconv.ParseFloat(text, 64)
	if err != nil || !(f >= 1 && f <= maxFactor) {
		return 0, fmt.Errorf("%q is not auto or a number from 1 to %s", text, units.Count(maxFactor))
	}
	return f, nil
}

// A Plan is how to age a drive.
type Plan struct {
	Goal Goal `json:"goal"`
	// Factor is the wear of the whole run over the wear that is simulated, or Auto.
	Factor float64 `json:"af"`
	// Grouped predicts by groups and a skew-normal fit, and not block by block.
	Grouped bool `json:"grouped,omitempty"`
	// Load starts from DefaultLoad. Its Seed is added to the drive's.
	Load load.Spec `json:"-"`
}

// DefaultLoad is uniform 4 KiB random writes.
func DefaultLoad() load.Spec {
	spec := load.Default()
	spec.RW = load.RandWrite
	return spec
}

// AddLoadFlags adds the LOAD flags that mean something with no clock and no end.
func (p *Plan) AddLoadFlags(flags *pflag.FlagSet) {
	p.Load.AddFlags(flags, "iodepth", "ios", "warmup", "trace-time-unit", "trace-speed", "trace-loops")
}

// Validate refuses what no drive could do.
func (p *Plan) Validate() error {
	if p.Goal.Kind == "" {
		return usage.Errorf("say how far to age: --until cycles=N, written=SIZE, drive-writes=N or worn-out")
	}
	if _, err := ParseGoal(p.Goal.String()); err != nil {
		return usage.Errorf("--until: %w", err)
	}
	switch {
	case p.Factor != Auto && !(p.Factor >= 1 && p.Factor <= maxFactor):
		return usage.Errorf("--af %v is out of range; use auto, or 1 to %s", p.Factor, units.Count(maxFactor))
	case p.Factor == 1 && p.Grouped:
		return usage.Errorf("--predictor does not apply to --af 1, which predicts nothing")
	case !p.Load.Writes():
		return usage.Errorf("a load that only reads would never wear the drive; use --rw randwrite, write or randrw")
	}
	return p.Load.Validate()
}

// A Request is the arguments of [Verb].
type Request struct {
	Plan
	// LoadArgs are LOAD flags. A trace is a regular file, by its absolute path.
	LoadArgs []string `json:"load,omitempty"`
	Seed     uint64   `json:"seed,omitempty"`
	// Member picks one drive of an array.
	Member *int `json:"member,omitempty"`
}

// Decode fills in the Plan's load.
func (r *Request) Decode() error {
	flags := pflag.NewFlagSet("age", pflag.ContinueOnError)
	flags.SetOutput(io.Discard)
	r.Load = DefaultLoad()
	r.AddLoadFlags(flags)
	r.Load.Seed = r.Seed
	if err := flags.Parse(r.LoadArgs); err != nil {
		return usage.Wrap(err)
	}
	return r.Validate()
}

// An Outcome is what a run has to say beyond the drive's counters.
type Outcome struct {
	// Erases is the run's erases of superblocks, and Predicted those that it did
	// not simulate.
	Erases    int64    `json:"erases"`
	Predicted int64    `json:"predicted"`
	Warnings  []string `json:"warnings,omitempty"`
}

// Factor is the acceleration factor that the run came to.
func (o Outcome) Factor() float64 {
	if o.Predicted == 0 {
		return 1
	}
	return float64(o.Erases) / float64(max(1, o.Erases-o.Predicted))
}

func (o *Outcome) warn(format string, args ...any) {
	o.Warnings = append(o.Warnings, fmt.Sprintf(format, args...))
}
