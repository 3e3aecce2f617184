package arrayfile

import (
	"fmt"
	"io"
	"math"
	"slices"
	"strings"

	"flashemu/internal/base/units"
	"flashemu/raid"
)

// Carbon holds the kilograms of CO₂ for each terabyte (10¹² bytes) of flash.
type Carbon struct {
	Embodied    float64 `json:"embodied_kg_per_tb"`
	Operational float64 `json:"operational_kg_per_tb_year"`
}

// DefaultCarbon has the factors behind Jiao's section 6.1, which puts idle flash
// at 1,843.2 kg embodied and 491.52 kg a year. We take that flash to be 61.44 TB.
var DefaultCarbon = Carbon{Embodied: 30, Operational: 8}

// Use is how much of the drives' capacity a layout uses.
type Use struct {
	Stripes int64 `json:"stripes"`
	// UsableBytes is the volume's size. StripedBytes adds parity and spare chunks.
	UsableBytes  int64 `json:"usable_bytes"`
	StripedBytes int64 `json:"striped_bytes"`
	IdleBytes    int64 `json:"idle_bytes"`
	// Utilization is StripedBytes as a share of all the drives' bytes.
	Utilization     float64 `json:"utilization"`
	IdleEmbodiedKg  float64 `json:"idle_embodied_kg"`
	IdleKgEveryYear float64 `json:"idle_operational_kg_per_year"`
}

// A Group is a run of stripes on the same members, and its part of the volume.
type Group struct {
	raid.Group
	OffsetBytes int64 `json:"offset_bytes"`
	SizeBytes   int64 `json:"size_bytes"`
}

// A Member is a drive as the plan sees it.
type Member struct {
	Profile   string  `json:"profile"`
	SizeBytes int64   `json:"size_bytes"`
	UsedBytes int64   `json:"used_bytes"`
	ReadRate  float64 `json:"read_bytes_per_second"`
	WriteRate float64 `json:"write_bytes_per_second"`
}

// A Report is the result of `flashemu layout`.
type Report struct {
	Kind    string `json:"kind"`
	Version int    `json:"format_version"`
	raid.Shape
	Use
	RawBytes   int64    `json:"raw_bytes"`
	SpareBytes int64    `json:"spare_bytes"`
	Groups     []Group  `json:"groups"`
	Members    []Member `json:"members"`
	// Symmetric is conventional arrays of this width joined end to end.
	// Conventional is a single one over all the drives, each cut to the smallest.
	Symmetric    Use    `json:"symmetric"`
	Conventional Use    `json:"conventional"`
	Carbon       Carbon `json:"carbon_factors"`
}

// Report plans the array, and sets it beside conventional ones.
func (f *File) Report(carbon Carbon) (*Report, error) {
	plan, err := f.Plan()
	if err != nil {
		return nil, err
	}
	other := *f
	other.Layout = raid.Symmetric
	symmetric, err := other.Plan()
	if err != nil {
		return nil, err
	}
	r := &Report{Kind: "layout", Version: 1, Shape: f.Shape, SpareBytes: plan.Spare * f.Chunk, Carbon: carbon}
	smallest := int64(math.MaxInt64)
	for _, p := range f.Members {
		speed := Speed(p)
		r.Members = append(r.Members, Member{Profile: p.Name, SizeBytes: p.Drive.Size, ReadRate: speed.Read, WriteRate: speed.Write})
		r.RawBytes += p.Drive.Size
		smallest = min(smallest, p.Drive.Size)
	}
	parities := f.Level - 4
	var offset int64
	for _, g := range plan.Groups {
		size := min(g.Stripes*int64(f.Width-parities)*f.Chunk, plan.Size()-offset)
		r.Groups = append(r.Groups, Group{g, offset, size})
		offset += size
		for _, m := range g.Members {
			r.Members[m].UsedBytes += g.Stripes * f.Chunk
		}
	}
	r.Use = r.use(plan.Stripes(), f.Width, plan.Size())
	r.Symmetric = r.use(symmetric.Stripes(), f.Width, symmetric.Size())
	stripes := smallest / f.Chunk
	r.Conventional = r.use(stripes, len(f.Members), stripes*f.Chunk*int64(len(f.Members)-parities))
	return r, nil
}

func (r *Report) use(stripes int64, width int, usable int64) Use {
	striped := stripes * int64(width) * r.Chunk
	idle := r.RawBytes - striped
	terabytes := float64(idle) / 1e12
	return Use{
		Stripes: stripes, UsableBytes: usable, StripedBytes: striped, IdleBytes: idle,
		Utilization:    float64(striped) / float64(r.RawBytes),
		IdleEmbodiedKg: terabytes * r.Carbon.Embodied, IdleKgEveryYear: terabytes * r.Carbon.Operational,
	}
}

// WriteText prints r for people, with tabs between columns.
func (r *Report) WriteText(w io.Writer) {
	parities := r.Level - 4
	fmt.Fprintf(w, "RAID %d (%d+%d), %s chunks, %s: %s stripes give %s", r.Level, r.Width-parities, parities,
		units.ExactSize(r.Chunk), r.Layout, units.Count(r.Stripes), units.Size(r.UsableBytes))
	if r.SpareBytes > 0 {
		fmt.Fprintf(w, ", with %s more kept spare for migration", units.Size(r.SpareBytes))
	}
	fmt.Fprintln(w, "\n\nmember\tprofile\tsize\tin stripes\tread\twrite")
	for i, m := range r.Members {
		fmt.Fprintf(w, "%d\t%s\t%s\t%s\t%.2f GiB/s\t%.2f GiB/s\n", i, m.Profile, units.Size(m.SizeBytes), units.Size(m.UsedBytes),
			m.ReadRate/float64(units.GiB), m.WriteRate/float64(units.GiB))
	}
	fmt.Fprintln(w, "\ngroup\tstarts at\tsize\tstripes\tmembers")
	for i, g := range r.Groups {
		fmt.Fprintf(w, "%d\t%s\t%s\t%s\t%s\n", i, units.Size(g.OffsetBytes), units.Size(g.SizeBytes), units.Count(g.Stripes),
			strings.Trim(fmt.Sprint(g.Members), "[]"))
	}
	fmt.Fprintln(w, "\nlayout\tusable\tin stripes\tidle\tCO₂ of the idle flash")
	type row struct {
		name string
		Use
	}
	for _, u := range slices.Compact([]row{
		{string(r.Layout), r.Use}, {string(raid.Symmetric), r.Symmetric}, {"one conventional array", r.Conventional},
	}) {
		fmt.Fprintf(w, "%s\t%s\t%.1f%%\t%s\t%.2f kg, and %.2f kg a year\n", u.name, units.Size(u.UsableBytes), 100*u.Utilization,
			units.Size(u.IdleBytes), u.IdleEmbodiedKg, u.IdleKgEveryYear)
	}
	fmt.Fprintf(w, "\nCO₂ is taken as %g kg to make a TB of flash, and %g kg to run it for a year.\n", r.Carbon.Embodied, r.Carbon.Operational)
}
