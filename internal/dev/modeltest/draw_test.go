package modeltest

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"flashemu/internal/emu/arrayfile"
	"flashemu/internal/emu/profile"
	"flashemu/internal/emu/stack"
)

const (
	sector = 512
	kiB    = 1 << 10
	miB    = 1 << 20
)

// A choice is a key of a profile and its values, between bars. "" leaves the key alone.
type choice struct{ key, values string }

var (
	anyDrive = []choice{
		{"geometry.channels", "1|2"}, {"geometry.dies_per_channel", "1|1|3"}, {"geometry.planes_per_die", "1|1|2"},
		{"geometry.pages_per_block", "1|2|5|16"}, {"geometry.page_size", "512|2KiB|4KiB|4KiB|16KiB|64KiB"},
		{"ftl.mapping_unit", "0|0|512|1KiB|4KiB"}, {"ftl.map_cache", "0|0|4KiB|64KiB"},
		{"ftl.gc", "|greedy|cost-benefit|fifo"}, {"ftl.gc_headroom", "0|0.0625|2"}, {"ftl.allocation", "|youngest|fifo"},
		{"ftl.wear_leveling", "|none|obp:0,0|obp:2,4|dp:0|dp:2|pwl:0"},
		{"buffer.size", "0|0|4KiB|64KiB|1MiB"}, {"remap.log_size", "0|64|1MiB"},
		{"backend.multi_plane", "false|true"}, {"backend.read_first", "false|true"}, {"backend.erase_suspends", "0|3"},
		{"timing.read", "5us|50us|900us"}, {"controller.write_time", "0s|20us"}, {"link.bandwidth", "0|100MB/s"},
		{"wear.endurance", "3|8|25|100"}, {"wear.spread", "0|0.3"}, {"wear.refresh_days", "0|1"}, {"wear.read_reclaim", "0|40"},
		{"ecc.max_retries", "20"}, // No read may fail by wear alone.
	}
	anyVariant = []choice{{"ftl.capacity", "variant"}, {"cvss.retry_limit", "||1"}, {"cvss.watermark", "|1MiB"}}
	anyMemory  = []choice{
		{"memory.cache_size", "4KiB|64KiB|1MiB"}, {"memory.ways", "1|4"}, {"memory.segment_size", "0|512|4KiB|16KiB|64KiB"},
		{"memory.prefetch", "0|3"}, {"memory.writeback_buffer", "1|256"}, {"memory.history", "0.01|0.3|1|2"},
	}
)

// stacks lists the kinds. Each gives false for a draw that the product refuses.
var stacks = []func(*history) (plan, bool){
	func(h *history) (plan, bool) { return drawSingle(h, nil) },
	func(h *history) (plan, bool) { return drawSingle(h, anyVariant) },
	func(h *history) (plan, bool) { return drawSingle(h, anyVariant) }, // Many become elastic.
	func(h *history) (plan, bool) { return drawSingle(h, anyMemory) },
	drawArray,
}

func drawPlan(h *history) plan {
	for draw := pick(h, stacks...); ; {
		if p, ok := draw(h); ok {
			p.image, p.precondition = !h.oneIn(5), pick(h, stack.None, stack.None, stack.Fill, stack.Steady)
			p.text += fmt.Sprintf("\nimage %v, precondition %s", p.image, p.precondition)
			return p
		}
	}
}

func drawSingle(h *history, more []choice) (plan, bool) {
	// The power of two is an elastic volume's segment.
	size := (1 + h.Int64N(24)) * pick[int64](h, 4*kiB, 16*kiB, 64*kiB, 64*kiB, 128*kiB)
	if h.oneIn(4) {
		size -= sector * (1 + h.Int64N(7))
	}
	c, ok := drawDrive(h, size, more)
	return single(c.Size, c.Set...), ok
}

func single(size int64, set ...string) plan {
	return plan{Plan: stack.Plan{Drive: profile.Choice{Size: size, Set: set}}, text: fmt.Sprintf("--size %d --set %s", size, strings.Join(set, " --set "))}
}

// drawDrive gives the drive little more spare flash than it must have.
func drawDrive(h *history, size int64, more []choice) (profile.Choice, bool) {
	var set []string
	for _, list := range [][]choice{anyDrive, more} {
		for _, c := range list {
			if value := pick(h, strings.Split(c.values, "|")...); value != "" {
				set = append(set, c.key+"="+value)
			}
		}
	}
	for spare := pick(h, 0.02, 0.1, 0.5); spare < 50; spare *= 1.7 {
		c := profile.Choice{Size: size, Set: append(set[:len(set):len(set)], fmt.Sprintf("ftl.overprovision=%.3g", spare))}
		if _, err := profile.Load(c); err == nil || !strings.Contains(err.Error(), "leaves no room") {
			return c, err == nil
		}
	}
	return profile.Choice{}, false
}

func drawArray(h *history) (plan, bool) {
	level := 5 + h.IntN(2)
	width, chunk := level-2+h.IntN(3), pick[int64](h, 4*kiB, 4*kiB, 12*kiB, 64*kiB)
	text := fmt.Sprintf("level=%d\nwidth=%d\nchunk=%d\nlayout=%q\n", level, width, chunk, pick(h, "symmetric", "static", "adaptive", "adaptive"))
	most := pick[int64](h, 128*kiB, 512*kiB)
	for members := width + h.IntN(3); members > 0; {
		if c, ok := drawDrive(h, chunk+most/4+h.Int64N(most/sector)*sector, nil); ok {
			text += fmt.Sprintf("[[member]]\nsize=%d\nset=[\"%s\"]\n", c.Size, strings.Join(c.Set, `","`))
			members--
		}
	}
	return array(h, text)
}

func array(h *history, text string) (plan, bool) {
	path := filepath.Join(h.dir, "array.toml")
	h.must("writing the array file", os.WriteFile(path, []byte(text), 0o666))
	f, err := arrayfile.Read(path)
	return plan{Plan: stack.Plan{Array: f}, text: text}, err == nil
}
