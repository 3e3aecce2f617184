package lsm

import "math"

// An Option is a RocksDB setting, under the name of db_bench's flag.
type Option struct {
	Name  string `json:"name"`
	Value int64  `json:"value"`
}

// options gives the settings that make RocksDB take the layout's shape. As in
// the paper, a memtable fills one file and level 1 is as large as level 0.
func (m model) options(l Layout) []Option {
	options := []Option{{"write_buffer_size", m.FileSize}, {"target_file_size_base", m.FileSize}, {"block_size", m.BlockSize}}
	if l.Fanout == 0 {
		options = append(options, Option{"num_levels", 2}, Option{"level0_file_num_compaction_trigger", 1},
			Option{"max_bytes_for_level_base", 2 * m.DataSize}, Option{"subcompactions", m.Subcompactions})
	} else {
		options = append(options,
			Option{"max_bytes_for_level_multiplier", l.Fanout},
			Option{"num_levels", int64(math.Ceil(m.levels(l.Fanout))) + 2},
			Option{"level0_file_num_compaction_trigger", m.L0Files},
			Option{"max_bytes_for_level_base", m.L0Files * m.FileSize},
			Option{"max_background_compactions", m.CompactionThreads},
			Option{"subcompactions", min(m.Subcompactions, m.L0Files)})
	}
	if m.BloomBits > 0 {
		options = append(options, Option{"bloom_bits", int64(math.Ceil(m.BloomBits))})
	}
	return options
}
