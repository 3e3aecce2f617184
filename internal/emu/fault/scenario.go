package fault

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"flashemu/internal/base/textfile"
	"flashemu/internal/base/units"
	"flashemu/internal/base/usage"
)

const (
	// scenarioWord stands for a running scenario in a list of faults, and after clear.
	scenarioWord = "scenario"

	// maxScenario leaves room for a scenario in one request to the control socket.
	maxScenario = 512 * units.KiB
	maxSteps    = 10_000
	maxLine     = 1024
)

func (f Fault) stopsScenarioOnly() bool { return f.Clear && f.Kind == scenarioWord }

// A Scenario is faults with their times. Its file has a line for each, and # begins a comment:
//
//	10s  slow 20 over 5m --member 1
//	6m   clear
type Scenario struct {
	Source
	// Steps are in order of time.
	Steps []Step
}

// A Source is a scenario's file, and the control socket's form of a scenario.
type Source struct {
	Name string `json:"name"`
	Text []byte `json:"text"`
}

// A Step is one line of a scenario.
type Step struct {
	Line int
	// At counts from the scenario's start.
	At time.Duration
	Fault
}

// ReadScenario reads the file at path.
func ReadScenario(path string) (*Scenario, error) {
	text, err := textfile.Read(path, maxScenario)
	if err != nil {
		return nil, usage.Wrap(err)
	}
	return Source{path, text}.Parse()
}

// Parse reads the scenario. Whether it fits a stack is for [Set.CheckScenario] to say.
func (src Source) Parse() (sc *Scenario, err error) {
	if src.Text, err = textfile.ReadAll(bytes.NewReader(src.Text), maxScenario); err != nil {
		return nil, usage.Errorf("%s: %w", src.Name, err)
	}
	sc = &Scenario{Source: src}
	for i, line := range strings.Split(string(src.Text), "\n") {
		if err := sc.addLine(i+1, line); err != nil {
			return nil, sc.errorAt(i+1, errors.New(textfile.Explain(src.Text, i+1, err.Error())))
		}
	}
	if len(sc.Steps) == 0 {
		return nil, usage.Errorf(`%s has no faults; write a line like "10s slow 5"`, src.Name)
	}
	return sc, nil
}

func (sc *Scenario) errorAt(line int, err error) error {
	return usage.Errorf("%s:%d: %w", sc.Name, line, err)
}

func (sc *Scenario) addLine(number int, line string) (err error) {
	line, _, _ = strings.Cut(line, "#")
	words := strings.Fields(line)
	switch {
	case len(words) == 0:
		return nil
	case len(strings.Join(words, " ")) > maxLine:
		return fmt.Errorf("the line is longer than the limit of %d bytes", maxLine)
	case len(sc.Steps) == maxSteps:
		return fmt.Errorf("the scenario has more than the limit of %s faults", units.Count(maxSteps))
	}
	step := Step{Line: number}
	if step.At, err = units.ParseDuration(words[0]); err != nil {
		return fmt.Errorf(`a line begins with its time, with a unit, like "10s slow 5"; this one begins with %.40q`, words[0])
	}
	if words = words[1:]; len(words) > 0 && strings.EqualFold(words[0], "fault") {
		words = words[1:]
	}
	if step.Fault, err = Parse(words); err != nil {
		return err
	}
	switch n := len(sc.Steps); {
	case step.Kind == "" && !step.Clear:
		return errors.New(`a fault must follow the time, like "10s slow 5"`)
	case step.stopsScenarioOnly():
		return errors.New("a scenario cannot stop itself; it ends at its last line")
	case step.At > maxTime:
		return fmt.Errorf("%v is past the limit of %v, which is a year", step.At, maxTime)
	case n > 0 && step.At < sc.Steps[n-1].At:
		return fmt.Errorf("%v is before the %v of line %d; times count from the scenario's start, and must be in order",
			step.At, sc.Steps[n-1].At, sc.Steps[n-1].Line)
	}
	sc.Steps = append(sc.Steps, step)
	return nil
}

// Warnings has those of the first step of each kind. sc may be nil.
func (sc *Scenario) Warnings(lack Lack) (warnings []string) {
	if sc == nil {
		return nil
	}
	var warned []string
	for _, step := range sc.Steps {
		if its := step.Warnings(lack); its != nil && !slices.Contains(warned, step.Kind) {
			warned, warnings = append(warned, step.Kind), append(warnings, fmt.Sprintf("%s:%d: %s", sc.Name, step.Line, its[0]))
		}
	}
	return warnings
}
