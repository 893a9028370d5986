package gpu

import (
	"math/rand/v2"
	"testing"
	"time"

	"nlda/internal/dev/gputest"
	"nlda/internal/dev/treetest"
	"nlda/stripe"
)

// BenchmarkHostShare gives the processor time of the GPU path, behind a driver that does nothing, as a share of the CPU codec's. The two
// take turns on four stripes, which is more than the caches hold. `make bench` runs it.
func BenchmarkHostShare(b *testing.B) {
	sim, s := gputest.Load(b, 1), brief()
	sim.Idle.Store(1)
	s.credulous = true
	c, err := open(Always, nil, s)
	treetest.Must(b, err)
	l := stripe.Geometry{DataShards: 120, ParityShards: 24, ShardSize: 1 << 20}.Full()
	sample := newSample(b, l)
	var stripes [4]*stripe.Buffer
	for i := range stripes {
		memory, release := sample.copyOf(sample.plain)
		defer release()
		stripes[i] = stripe.NewBuffer(memory, l)
	}
	have, want := make([]stripe.ShardSet, l.Rows), make([]stripe.ShardSet, l.Rows)
	l.Mark(want, 0, l.Capacity())
	for _, shard := range rand.New(rand.NewPCG(1, 1)).Perm(l.DataShards)[l.ParityShards:] {
		for row := range have {
			have[row].Add(shard)
		}
	}
	for shard := l.DataShards; shard < l.Shards(); shard++ {
		for row := range have {
			have[row].Add(shard)
		}
	}
	encode := func(codec stripe.Codec) time.Duration {
		began := treetest.ProcessorTime()
		for _, buffer := range stripes {
			treetest.Must(b, codec.Encode(buffer, sample.Label, sample.key))
		}
		return treetest.ProcessorTime() - began
	}
	decode := func(codec stripe.Codec) time.Duration {
		began := treetest.ProcessorTime()
		for _, buffer := range stripes {
			if forged, err := codec.Decode(buffer, sample.key, have, want); err != nil || forged != nil {
				b.Fatal(forged, err)
			}
		}
		return treetest.ProcessorTime() - began
	}
	var encoding, decoding [2]time.Duration
	for b.Loop() {
		encoding[onGPU] += encode(c)
		encoding[onCPU] += encode(stripe.CPU())
		decoding[onCPU] += decode(stripe.CPU())
		encode(stripe.CPU())
		decoding[onGPU] += decode(c)
	}
	if c.Status().Fallbacks > 0 {
		b.Fatalf("%+v", c.Status())
	}
	treetest.Must(b, c.Close())
	b.ReportMetric(float64(encoding[onGPU])/float64(encoding[onCPU]), "encode")
	b.ReportMetric(float64(decoding[onGPU])/float64(decoding[onCPU]), "decode")
}
