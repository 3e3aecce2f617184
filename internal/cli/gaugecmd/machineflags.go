package gaugecmd

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"flashemu/internal/advice/breakeven"
	"flashemu/internal/advice/throughput"
)

// machineFlags choose the machines of a case study: the paper's four, narrowed
// by --platform and --ssd-class, or one with a measured drive.
type machineFlags struct {
	source                 *sourceFlags
	bandwidth, utilisation float64
}

func newMachineFlags(cmd *cobra.Command) *machineFlags {
	m := &machineFlags{source: newSourceFlags(newCostFlags(cmd).withHost()), utilisation: throughput.PaperUtilisation}
	cmd.Args = m.source.measured.operands
	f := cmd.Flags()
	addDRAMBandwidthFlag(cmd, &m.bandwidth)
	f.Var(rangeFlag(&m.utilisation, 0.01, 1), "utilisation", "the share of the drives' peak IOPS to use")
	explainPaperHost(cmd, "4 from first principles, 1 if measured")
	explainDefault(cmd, "platform", "both, or cpu for a measured drive")
	explainDefault(cmd, "ssd-class", "both")
	f.Lookup("nand").Usage = "first principles: the paper's drive to model"
	return m
}

func addDRAMBandwidthFlag(cmd *cobra.Command, target *float64) {
	cmd.Flags().Var(bandwidthFlag(target), "dram-bandwidth", "the host's DRAM bandwidth (default: 540GB/s for cpu, 640GB/s for gpu)")
}

// explainPaperHost gives the defaults of a command that starts from the paper's host.
func explainPaperHost(cmd *cobra.Command, ssds string) {
	explainDefault(cmd, "host-iops", "100M for cpu, 400M for gpu")
	explainDefault(cmd, "ssds", ssds)
}

// explainDefault makes help show words in place of a flag's default value.
func explainDefault(cmd *cobra.Command, name, words string) {
	flag := cmd.Flags().Lookup(name)
	flag.DefValue, flag.Usage = "", fmt.Sprintf("%s (default: %s)", flag.Usage, words)
}

func (m *machineFlags) machines() ([]throughput.Machine, error) {
	s, costs := m.source, m.source.costs
	given := costs.cmd.Flags().Changed
	measured, err := m.measured()
	if err != nil {
		return nil, err
	}
	var machines []throughput.Machine
	for _, platform := range []breakeven.Platform{breakeven.GPU(), breakeven.CPU()} {
		if (given("platform") || measured != nil) && platform.Name != costs.platform {
			continue
		}
		for _, class := range []string{"next", "normal"} {
			if (given("ssd-class") || measured != nil) && class != s.class {
				continue
			}
			design := s.design()
			design.Conventional = class == "normal"
			next := throughput.Paper(platform, design)
			next.Drive = throughput.Designed{Design: design, WriteAmplification: costs.writeAmp}
			if measured != nil {
				next.Name, next.Drive = platform.Name+" + measured SSD", measured
			}
			if measured != nil || given("ssds") {
				next.SSDs = costs.limits.SSDs
			}
			next.HostIOPS, next.DRAMBandwidth = cmp.Or(costs.limits.HostIOPS, next.HostIOPS), cmp.Or(m.bandwidth, next.DRAMBandwidth)
			next.Utilisation = m.utilisation
			machines = append(machines, next)
		}
	}
	return machines, nil
}

// measured gives the drive of --measured, or nil without that flag.
func (m *machineFlags) measured() (*throughput.Measured, error) {
	cmd := m.source.costs.cmd
	if !m.source.measured.given() {
		return nil, nil
	}
	if err := cmp.Or(m.source.refuseDesign(), refuseGiven(cmd, "to a measured drive", "nand", "write-amp")); err != nil {
		return nil, err
	}
	runs, err := m.source.measured.runs()
	if err != nil {
		return nil, err
	}
	drive, err := throughput.Measure(runs)
	if err != nil {
		return nil, m.source.measured.unfit(err)
	}
	return drive, nil
}

// sigmaFlag takes the spread of a log-normal. Past 6, a block in a billion
// would have half of all accesses.
func sigmaFlag(target *float64) pflag.Value { return rangeFlag(target, 0.01, 6) }

// maxListed is the most values of a list flag; each is a row or column of a table.
const maxListed = 32

// manyFlag takes values of another flag's kind, between commas or by repeating
// the flag. They replace the default.
type manyFlag[T any] struct {
	target *[]T
	one    func(*T) pflag.Value
	given  bool
}

func many[T any](target *[]T, one func(*T) pflag.Value) pflag.Value {
	return &manyFlag[T]{target: target, one: one}
}

func (m *manyFlag[T]) Type() string { return m.one(new(T)).Type() + ",..." }

func (m *manyFlag[T]) String() string {
	var texts []string
	for _, v := range *m.target {
		texts = append(texts, strings.ReplaceAll(m.one(&v).String(), " ", ""))
	}
	return strings.Join(texts, ",")
}

func (m *manyFlag[T]) Set(text string) error {
	if !m.given {
		m.given, *m.target = true, nil
	}
	for part := range strings.SplitSeq(text, ",") {
		var v T
		if err := m.one(&v).Set(part); err != nil {
			return err
		}
		if *m.target = append(*m.target, v); len(*m.target) > maxListed {
			return fmt.Errorf("more than the limit of %d values", maxListed)
		}
	}
	return nil
}

// sortedUnique sorts sizes and drops repeats.
func sortedUnique(sizes []float64) []float64 {
	return slices.Compact(slices.Sorted(slices.Values(sizes)))
}
