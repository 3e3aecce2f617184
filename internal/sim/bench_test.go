package sim

import (
	"testing"

	"flashemu/internal/emu/image"
	"flashemu/internal/emu/stack"
	"flashemu/internal/workload/load"
)

// BenchmarkSimulate is the load of scripts/bench's sim section, for pprof.
func BenchmarkSimulate(b *testing.B) {
	s, err := stack.New(image.Temporary(image.TimingOnly), stack.Plan{})
	if err != nil {
		b.Fatal(err)
	}
	defer s.Image.Abandon()
	if err := s.Precondition(b.Context(), stack.Fill, nil); err != nil {
		b.Fatal(err)
	}
	spec := load.Default()
	spec.Depth, spec.IOs = 32, int64(b.N)
	b.ResetTimer()
	if _, err := OnStack(b.Context(), s, &spec, Options{}); err != nil {
		b.Fatal(err)
	}
}
