package main

import (
	"fmt"

	"flashemu/internal/advice/mqssd"
	"flashemu/internal/base/units"
	"flashemu/internal/emu/profile"
	"flashemu/internal/emu/stack"
	"flashemu/internal/result"
	"flashemu/internal/workload/load"
)

func wholeNumber(x float64) string { return units.Count(int64(x + 0.5)) }

func (v validation) tlc() {
	const aim = 0.05
	v.heading("`tlc` against MQSim")
	v.text(`MQSim (commit 7ec40e3) has tlc's geometry and timing, no cache and an ideal map. Requests are
random, of 4 KiB. The aim is 5%%.`)
	var rows [][]string
	for _, ref := range []struct {
		rw, precondition string
		depth            int
		iops             float64
		latency          string
	}{
		{load.RandRead, stack.Fill, 1, 18_368, "54 µs"},
		{load.RandRead, stack.Fill, 8, 136_970, "58 µs"},
		{load.RandRead, stack.Fill, 32, 430_970, "74 µs"},
		{load.RandRead, stack.Fill, 128, 684_000, "–"},
		{load.RandWrite, stack.None, 1, 1982, "504 µs"},
	} {
		p := probe{precondition: ref.precondition, rw: ref.rw, bs: 4096, depth: ref.depth, ios: 500_000}
		run := v.run(p)
		p.drive.Set = []string{"backend.data_first=true"}
		asMQSim := totalIOPS(v.run(p))
		rows = append(rows, []string{
			fmt.Sprintf("%s, depth %d", ref.rw, ref.depth), wholeNumber(ref.iops), wholeNumber(totalIOPS(run)), errorCell(totalIOPS(run), ref.iops, aim),
			ref.latency, fmt.Sprintf("%.1f µs", run.Read.Latency.Mean+run.Write.Latency.Mean), wholeNumber(asMQSim), errorCell(asMQSim, ref.iops, aim),
		})
	}
	v.table([]string{"Load", "MQSim's IOPS", "Ours", "Error", "MQSim's latency", "Ours", "Our IOPS with `data_first`", "Error"}, rows)
	deep := func(set ...string) string {
		return wholeNumber(totalIOPS(v.run(probe{
			drive: profile.Choice{Set: set}, precondition: stack.Fill, rw: load.RandRead, bs: 4096, depth: 4096, ios: 1_000_000,
		})))
	}
	v.text(`The miss at depth 128 comes from the order on a channel. MQSim sends all waiting read data before it
offers the channel to a new command (the end of Execute_simulator_event in NVM_PHY_ONFI_NVDDR2.cpp), so idle dies
wait for their next command. We send the short command first. The last two columns give our drive MQSim's order, with
` + "`--set backend.data_first=true`" + `.`)
	v.text(`An independent queueing model gives 892,000 IOPS at depth 128. The dies allow at most 64 ÷ 54.4 µs, or
1,176,000. At depth 4,096 we give %s, and %s in MQSim's order.`, deep(), deep("backend.data_first=true"))
}

func (v validation) samsung() {
	const aim = 0.10
	v.heading("`970pro` against its data sheet")
	v.text(`The figures are Samsung's for the 512 GB model (MZ-V7P512), as Puget Systems lists them. They are
peaks, so writes here go to an empty drive, with no garbage collection. We assume 128 KiB at depth 32 for
sequential loads, and 4 KiB at depth 128 (four threads of 32) for random ones. The aim is 10%%.`)
	var rows [][]string
	for _, ref := range []struct {
		probe
		name   string
		theirs float64
	}{
		{probe{precondition: stack.Fill, rw: load.Read, bs: 128 << 10, depth: 32}, "sequential read, MB/s", 3500},
		{probe{precondition: stack.None, rw: load.Write, bs: 128 << 10, depth: 32}, "sequential write, MB/s", 2300},
		{probe{precondition: stack.Fill, rw: load.RandRead, bs: 4096, depth: 128}, "random read, IOPS", 370_000},
		{probe{precondition: stack.None, rw: load.RandWrite, bs: 4096, depth: 128}, "random write, IOPS", 500_000},
	} {
		ref.drive, ref.ios = profile.Choice{Profile: "970pro"}, 200_000
		ours := totalIOPS(v.run(ref.probe))
		if ref.bs > 4096 {
			ours *= float64(ref.bs) / 1e6
		}
		rows = append(rows, []string{ref.name, wholeNumber(ref.theirs), wholeNumber(ours), errorCell(ours, ref.theirs, aim)})
	}
	v.table([]string{"Load", "Data sheet", "Ours", "Error"}, rows)
	v.text(`Random writes miss. The buffer gathers them into whole pages, so in the model they run at the bandwidth
of sequential writes. The real drive gives up a tenth of that, presumably to its controller's work on each request. The
calibration has no figure for that, and we have not taken ` + "`controller.iops`" + ` from the data sheet, which would make the
row true by construction. The other rows are no independent proof either, since NVMeVirt's authors calibrated against
this drive.`)
}

func (v validation) mapCache() {
	v.heading("The cached map")
	v.text(`Ransom, Lim and Mitzenmacher, "Multi-Queue SSD I/O Modeling", read at random offsets in runs of
different lengths. On three real drives, runs of about 4 MiB are 18 to 23 times as fast as single 4 KiB pages with one thread,
and 1.3 to 1.5 times with many. They give address translation as one cause. Here ` + "`970pro`" + ` at 16 GiB has its whole map,
or a cache of a sixty-fourth of it. The gap is that same ratio. The setup is what ` + "`flashgauge fit`" + ` makes of such runs:
the cost of one random access, in the drive's time.`)
	depths := []int{1, 4, 16, 64, 128}
	rows := make([][]string, len(depths))
	for i, depth := range depths {
		rows[i] = []string{fmt.Sprint(depth)}
	}
	for _, cache := range []string{"0", "256KiB"} {
		p := probe{drive: profile.Choice{Profile: "970pro", Size: 16 << 30, Set: []string{"ftl.map_cache=" + cache}}, precondition: stack.Fill, rw: load.RandRead}
		var sweep []result.Run
		for i, depth := range depths {
			var bandwidths []float64
			for _, bs := range []int64{4 << 20, 128 << 10, 4 << 10} {
				p.depth, p.bs, p.ios = depth, bs, min(20_000, 4<<30/bs)
				run := v.run(p)
				sweep, bandwidths = append(sweep, run), append(bandwidths, run.Read.BytesPerSecond)
			}
			rows[i] = append(rows[i], fmt.Sprintf("%.1f×", bandwidths[0]/bandwidths[2]))
		}
		fit, err := mqssd.FitRuns(sweep)
		if v.fail(err); err != nil {
			return
		}
		for i, cost := range fit.Read.Costs {
			rows[i] = append(rows[i], fmt.Sprintf("%.1f µs", cost.Setup))
		}
	}
	v.table([]string{"Depth", "Whole map: gap", "Setup", "Cached map: gap", "Setup"}, rows)
	v.text(`The trend is the paper's; the drives differ, so the ratios are not held against it. At depth 1 the cache
adds about one flash read to the setup. The gap narrows with the whole map too, because long runs keep many dies busy at
any depth and soon fill the host link. Between requests of one size, the cost of a miss does not fade with depth: it is a
second read on the same dies, and is hidden only once the link or the controller sets the rate.`)
}
