package main

import (
	"fmt"

	"flashemu/internal/advice/breakeven"
	"flashemu/internal/emu/profile"
	"flashemu/internal/emu/stack"
	"flashemu/internal/workload/load"
)

// A drive that is partly filled is, to its collector, a full one with more spare
// flash.
const (
	// threeQuartersFull is MQSim's default: 75% of what 7% of spare flash leaves.
	threeQuartersFull = "ftl.overprovision=0.434"
	// amplifiesThreefold solves a ÷ (a + W(−a·e^−a)) = 3: a fill of 88%.
	amplifiesThreefold = "ftl.overprovision=0.217"
)

// nextProbe saturates a Storage-Next drive, with 16 requests or more for each plane.
func nextProbe(name string, bs int64, readMix float64, set ...string) probe {
	p := probe{
		drive: profile.Choice{Profile: name, Size: 2 << 30, Set: set}, precondition: stack.Steady,
		rw: load.RandRW, bs: bs, depth: 8192, readMix: readMix, ios: 2_000_000,
	}
	if readMix == 100 {
		p.precondition = stack.Fill
	}
	return p
}

func millionIOPS(iops float64) string { return fmt.Sprintf("%.1fM", iops/1e6) }

func (v validation) mqsimNext() {
	const aim = 0.15
	v.heading("`next-slc` against MQSim-Next")
	v.text(`The figures are those of section VI of Zhang et al., "Five-Minute Rule 40 Years Later", for random
512-byte requests. The paper gives neither fill level nor queue depth. **We assume a drive that is 75%% full**, as in
the workload that MQSim ships with, and in steady state. We take depth 8,192, which is 17 requests for each plane.
The last columns are for a drive that is 88%% full, where write amplification (WA) should be the 3 that the
paper's formulas assume. The drive has 2 GiB. The aim is 15%%.`)
	var rows [][]string
	for _, ref := range []struct {
		readMix float64
		channel string
		iops    float64
	}{{100, "3.6GB/s", 82e6}, {90, "3.6GB/s", 68e6}, {70, "3.6GB/s", 52e6}, {50, "3.6GB/s", 34e6}, {90, "5.6GB/s", 85e6}} {
		row := []string{fmt.Sprintf("%v:%v", ref.readMix, 100-ref.readMix), ref.channel, millionIOPS(ref.iops)}
		for _, fill := range []string{threeQuartersFull, amplifiesThreefold} {
			run := v.run(nextProbe("next-slc", 512, ref.readMix, fill, "timing.channel_bandwidth="+ref.channel))
			amplification := "–"
			if ref.readMix < 100 {
				amplification = fmt.Sprintf("%.2f", run.Drive.WriteAmplification)
			}
			row = append(row, millionIOPS(totalIOPS(run)), errorCell(totalIOPS(run), ref.iops, aim), amplification)
		}
		rows = append(rows, row)
	}
	v.table([]string{"Reads:writes", "Channel", "MQSim-Next", "Ours, 75% full", "Error", "WA", "Ours, 88% full", "Error", "WA"}, rows)

	reads := func(depth int, set ...string) string {
		p := nextProbe("next-slc", 512, 100, set...)
		p.depth = depth
		return millionIOPS(totalIOPS(v.run(p)))
	}
	v.text(`MQSim-Next's source was not at hand, so what follows explains our side.`)
	v.text(`- **Writes.** The figures with writes follow the fill level, as the two sets of columns show, and no one level
  matches them all. The paper's fall more steeply from 70:30 to 50:50 than ours do at a fixed level. At 70:30 most
  of our queue is writes that wait for the buffer, and too few reads are left to keep a die's planes busy together.
- **Reads alone.** 480 planes that sense in 5 µs allow 96M. How near a drive comes depends on the depth: we give
  %s at 1,024 and %s at 2,048, which brackets the paper's figure.
- **The faster channel** gains the paper 25%% and us next to nothing. Our dies are the limit at 512 bytes, because
  commands have their own bus and leave the data bus part idle. In the paper's formulas a command holds the channel.
- **ECC.** The paper finds little loss up to a fallback of 1%%. Our reads give %s at 1%% and %s at 10%%.`,
		reads(1024), reads(2048), reads(8192, "ecc.fallback=0.01"), reads(8192, "ecc.fallback=0.1"))
	v.text(`Runs of 2 million requests with writes read a few percent high. They end with writes in the queue and the
buffer, and those of 512 bytes are too short to meet an erase, which takes 4%% as long as the programs that it follows.`)
}

// reworkedPeak is eq. 2 with two changes: it adds the times of reads and programs
// instead of averaging their rates, and takes commands off the data bus.
func reworkedPeak(d breakeven.Design, mix breakeven.Mix) float64 {
	writes := (1 - mix.ReadShare) * mix.WriteAmplification
	reads := mix.ReadShare + writes - (1 - mix.ReadShare)
	bs := float64(mix.BlockSize)
	onDies := (reads*d.Sense + writes*d.Program*bs/float64(d.PageSize)) / float64(d.Planes*d.Dies)
	onChannel := (reads + writes) * bs / d.ChannelBandwidth
	return float64(d.Channels) / max(onDies, onChannel)
}

func (v validation) analytic() {
	const aim = 0.15
	v.heading("Storage-Next against the analytic peak")
	v.text(`The peak is eq. 2 of the same paper, as ` + "`flashgauge breakeven`" + ` computes it, at 90 reads to 10 writes and a
write amplification of 3. Ours is the 88%% full drive above. The formula is a model too, and sets no aim; errors past
15%% are in bold.`)
	var rows [][]string
	for _, nand := range breakeven.NANDs() {
		for _, bs := range []int64{512, 1024, 2048, 4096} {
			design, mix := breakeven.PaperDesign(nand), breakeven.PaperMix(bs)
			peak, limit := design.Peak(mix)
			reworked := reworkedPeak(design, mix)
			run := v.run(nextProbe("next-"+nand, bs, 90, amplifiesThreefold))
			rows = append(rows, []string{
				"`next-" + nand + "`", fmt.Sprint(bs, " B"), millionIOPS(peak), string(limit),
				millionIOPS(totalIOPS(run)), errorCell(totalIOPS(run), peak, aim), fmt.Sprintf("%.2f", run.Drive.WriteAmplification),
				millionIOPS(reworked), errorCell(totalIOPS(run), reworked, aim),
			})
		}
	}
	v.table([]string{"Profile", "Request", "Analytic", "Its limit", "Ours", "Error", "WA", "Reworked", "Error"}, rows)
	v.text(`Three things part us from the formula. The last two columns rework it for the first two.

- It charges commands to the channel, and we give them their own bus. So we are above it where channels are its limit.
- It averages the rates of reads and programs, where a die must add their times. That overstates the peak when the two
  rates are far apart: for small requests on pSLC, whose programs are then cheap, and for large ones on TLC, whose
  programs are then dear.
- It has garbage collection sense once for each block that it moves. Ours senses a page once for all the blocks in
  it, which puts us above the reworked figure for small requests. Against that, planes stand idle while a die waits to
  start a program, collection leaves some larger blocks lying across two pages, and SLC at 1 KiB is near the limits
  of dies and channels at once, so it queues at both.`)
}
