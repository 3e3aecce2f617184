package main

import (
	"context"
	"fmt"
	"slices"

	"flashemu/internal/base/units"
	"flashemu/internal/emu/stack"
	"flashemu/internal/sim/compare"
)

func init() {
	register(study{"array-choices", "how paRAID's gain depends on the assumed drives and on the scale", arrayChoices})
}

// A variation changes what the arrays study assumes.
type variation struct {
	name      string
	all, sata []string // Settings for every member, and for the SATA ones.
	shrink    int64
}

func (v variation) of(p pool) pool {
	p.unit /= v.shrink
	p.members = slices.Clone(p.members)
	for i, m := range p.members {
		p.members[i].Set = slices.Concat(m.Set, v.all)
		if m.Profile == "sata" {
			p.members[i].Set = append(p.members[i].Set, v.sata...)
		}
	}
	return p
}

// arrayChoices runs the first load of the arrays study under other assumptions.
func arrayChoices(ctx context.Context, r *report) error {
	lean := []string{"ftl.overprovision=0.0666666666666667"}
	duplex := []string{"link.packet_rate=0", "link.bandwidth=492MiB/s"}
	pools, variations := []pool{raid5Pool, raid6Pool}, []variation{
		{"None", nil, nil, 1},
		{"6.67% over-provisioning", lean, nil, 1},
		{"28% over-provisioning", []string{"ftl.overprovision=0.28"}, nil, 1},
		{"Full-duplex SATA", nil, duplex, 1},
		{"A quarter of the size", nil, nil, 4},
	}
	if r.quick {
		pools, variations = pools[:1], variations[3:4]
	}
	var rows [][]string
	for _, p := range pools {
		for _, v := range variations {
			c := arrayCase{v.of(p), 64 * units.KiB, 32, 0.99, 100_000, stack.Fill}
			f, err := c.pool.file(r.quick)
			if err != nil {
				return err
			}
			result, err := compare.Run(ctx, f, c.spec(r, 70), compare.Options{Precondition: c.precondition, Seeds: 1, Progress: func(float64) {}})
			if err != nil {
				return fmt.Errorf("%s, %s: %w", p.name, v.name, err)
			}
			row := []string{p.name, v.name, thousands(result.Rows[0].IOPS)}
			for _, layout := range result.Rows[1:] {
				row = append(row, fmt.Sprintf("%.2f×", layout.Speedup))
			}
			rows = append(rows, append(row, collected(result.Rows[0])+" / "+collected(result.Rows[3])))
		}
	}
	r.table([]string{"Pool", "Change", "Symmetric, IOPS", "With reads around", "Static", "Adaptive", "Collected"}, rows)
	r.text("Collected is garbage collection's share of the flash's writes while measuring, for symmetric / adaptive.")
	return nil
}

func collected(row compare.Row) string {
	d := row.Runs[0].Drive
	return fmt.Sprintf("%.0f%%", 100*float64(d.FlashBytesByCause.GC)/float64(max(d.FlashBytesWritten, 1)))
}
