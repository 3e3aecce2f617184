package cmdline

import (
	"fmt"
	"os"
	"time"

	"github.com/schollz/progressbar/v3"
	"github.com/spf13/cobra"
	"golang.org/x/term"
)

const (
	// A job gets a bar once it has taken quietFor.
	quietFor      = 500 * time.Millisecond
	progressSteps = 1000
	// Into a file or a pipe, progress goes as a line every logEvery.
	logEvery = 5 * time.Second
)

// A Progress shows on standard error how far a long job has come, and the time left.
type Progress struct {
	cmd         *cobra.Command
	title       string
	start, last time.Time
	step        int
	bar         *progressbar.ProgressBar
	terminal    bool
}

// NewProgress starts the clock of a job.
func NewProgress(cmd *cobra.Command, title string) *Progress {
	now := time.Now()
	return &Progress{cmd: cmd, title: title, start: now, last: now, terminal: term.IsTerminal(int(os.Stderr.Fd()))}
}

// Set takes the share done, from 0 to 1. It is cheap to call often.
func (p *Progress) Set(done float64) {
	step := int(min(done, 1) * progressSteps)
	if step <= p.step {
		return
	}
	p.step = step
	switch taken := time.Since(p.start); {
	case taken < quietFor:
	case p.terminal:
		if p.bar == nil {
			p.bar = progressbar.NewOptions(progressSteps, progressbar.OptionSetWriter(p.cmd.ErrOrStderr()),
				progressbar.OptionThrottle(100*time.Millisecond), progressbar.OptionClearOnFinish(),
				progressbar.OptionSetPredictTime(false), progressbar.OptionSetElapsedTime(false))
		}
		p.bar.Describe(fmt.Sprintf("%s, %v left", p.title, p.left(taken)))
		_ = p.bar.Set(step) // A bar that cannot be drawn does not fail the job.
	case time.Since(p.last) >= logEvery:
		p.last = time.Now()
		log := Log(p.cmd)
		log.Info().Msgf("%s: %d%%, %v left", p.title, step*100/progressSteps, p.left(taken))
	}
}

func (p *Progress) left(taken time.Duration) time.Duration {
	return (taken / time.Duration(p.step) * time.Duration(progressSteps-p.step)).Round(time.Second)
}

// Close takes the bar off the screen.
func (p *Progress) Close() {
	if p.bar != nil {
		_ = p.bar.Finish()
	}
}
