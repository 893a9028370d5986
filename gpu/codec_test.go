package gpu

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"

	"pgregory.net/rapid"

	"nlda/internal/base/fault"
	"nlda/internal/dev/gputest"
	"nlda/stripe"
)

func TestSameAsTheCPUForAnyGeometryAndLength(t *testing.T) {
	anyGPUs(t)
	c := mustOpen(t, Always, defaults())
	rapid.Check(t, func(t *rapid.T) {
		g := stripe.Geometry{DataShards: rapid.IntRange(1, 40).Draw(t, "k"), ParityShards: rapid.IntRange(1, 60).Draw(t, "m"), ShardSize: 1 << 20}
		rng := rand.New(rand.NewPCG(rapid.Uint64().Draw(t, "seed"), 0))
		g.DataShards = rapid.SampledFrom([]int{g.DataShards, 1 + g.DataShards%3}).Draw(t, "narrowed") // which makes more rows
		l := g.Fit(rng.IntN(300_000))
		s := newSample(t, l)
		s.foreign = rapid.Bool().Draw(t, "foreign")
		offset := rng.IntN(l.Capacity())
		part := s.without(atRandom(l, rng)).of(offset, rng.IntN(l.Capacity()-offset+1))
		if err := errors.Join(s.encode(t, c), s.without(atRandom(l, rng)).decode(t, c), part.decode(t, c)); err != nil {
			t.Fatal(err)
		}
		c.neverFailed(t)
	})
	must(t, c.Close())
}

func TestSameAsTheCPUAtTheLimits(t *testing.T) {
	anyGPUs(t)
	c := mustOpen(t, Always, defaults())
	layouts := []stripe.Layout{
		layout(1, 1, 4096, 2), layout(1, 255, 4096, 2), layout(3, 2, 65536, 2), layout(24, 25, 4160, 3),
		layout(2, 2, 2048*3+64, 2), layout(2, 2, 2048*3+128, 2), // the last thread block is all but full, and all but empty
		layout(70, 1, 4096, 4), // cell indexes past 255
	}
	if !testing.Short() {
		layouts = append(layouts, layout(120, 24, 65536, 2), layout(255, 1, 4096, 2), layout(128, 128, 4096, 2),
			layout(49, 48, 4096, 2), layout(49, 49, 4096, 2))
	}
	if gputest.Real() {
		layouts = append(layouts, layout(120, 24, 65536, 64), layout(128, 128, 65536, 4), layout(70, 2, 4096, 1024))
	}
	for _, l := range layouts {
		s := newSample(t, l)
		s.roundTrip(t, c)
		must(t, s.without(first(0)).of(l.Capacity()/2, 1).decode(t, c))
		must(t, s.without(first(1)).of(0, 0).decode(t, c))
	}
	c.neverFailed(t)
	must(t, c.Close())
}

func TestCellIndexesOfThreeBytes(t *testing.T) {
	anyGPUs(t)
	c := mustOpen(t, Always, brief())
	l := layout(5, 1, 4096, stripe.MaxShardSize/4096)
	s, row := newSample(t, layout(1, 1, 4096, 1)), l.Rows-1
	b := stripe.NewBuffer(make([]byte, l.BufferSize()), l)
	have := make([]stripe.ShardSet, l.Rows)
	for _, row := range []int{row - 1, row} {
		copy(b.Payload(4, row), "results")
		s.key.Seal(b.Payload(4, row), l.CellIndex(4, row))
		have[row].Add(4)
	}
	if forged, err := c.Decode(b, s.key, have, have); err != nil || forged != nil || !bytes.HasPrefix(b.Payload(4, row), []byte("results")) {
		t.Errorf("Decode = %v, %v", forged, err)
	}
	c.neverFailed(t)
	must(t, c.Close())
}

func TestCellsThatLieApartAreOpenedAndThoseBetweenAreNot(t *testing.T) {
	anyGPUs(t)
	c := mustOpen(t, Always, brief())
	l := layout(8, 3, 4096, 3)
	s := newSample(t, l)
	for lost := range 3 {
		r := s.without(func(int) []int { return []int{4, 5}[:lost] }).of(0, 0)
		want := []int{1, 2, 4, 7}
		for row := range r.want {
			for _, shard := range want {
				r.want[row].Add(shard)
			}
		}
		if forged, err := c.Decode(r.buffer, s.key, r.have, r.want); err != nil || forged != nil {
			t.Fatalf("Decode = %v, %v", forged, err)
		}
		for row := range l.Rows {
			for _, shard := range append(slices.Collect(r.have[row].All()), 4) {
				right := stripe.NewBuffer(map[bool][]byte{true: s.plain, false: s.stored}[slices.Contains(want, shard)], l)
				if !bytes.Equal(r.buffer.Payload(shard, row)[:l.CellSize()], right.Payload(shard, row)[:l.CellSize()]) {
					t.Errorf("without %d shards, shard %d of row %d is wrong", lost, shard, row)
				}
			}
		}
	}
	c.neverFailed(t)
	must(t, c.Close())
}

func TestForgedRowsAreNamedAndNeverOpened(t *testing.T) {
	anyGPUs(t)
	c := mustOpen(t, Always, brief())
	l := layout(5, 3, 4096, 6)
	s := newSample(t, l)
	for range 12 { // so that the sample falls on forged rows too
		r := s.without(func(row int) []int { return upTo(row % 2) })
		r.buffer.Payload(2, 0)[7] ^= 1            // cipher text
		r.buffer.Payload(3, 2)[l.CellSize()] ^= 1 // a tag
		r.buffer.Payload(5, 3)[9] ^= 1            // parity that is needed
		r.buffer.Payload(7, 5)[9] ^= 1            // and parity that is not
		forged, err := c.Decode(r.buffer, s.key, r.have, r.want)
		if err != nil || !slices.Equal(forged, []int{0, 2, 3}) {
			t.Fatalf("Decode = %v, %v", forged, err)
		}
		plain := stripe.NewBuffer(s.plain, l)
		opened := func(shard, row int) bool {
			return bytes.Equal(r.buffer.Payload(shard, row)[100:l.CellSize()], plain.Payload(shard, row)[100:l.CellSize()])
		}
		if opened(2, 0) || opened(3, 2) || opened(0, 3) || !opened(0, 1) || !opened(4, 4) || !opened(0, 5) {
			t.Fatal("a forged cell was opened, or a sound one was not")
		}
	}
	c.neverFailed(t)
	must(t, c.Close())
}

func TestBadRequestsAreRefused(t *testing.T) {
	anyGPUs(t)
	c := mustOpen(t, Always, brief())
	s := newSample(t, layout(4, 2, 4096, 2))
	if err := s.without(first(3)).decode(t, c); err == nil || !strings.Contains(err.Error(), "too few shards") {
		t.Errorf("with too few shards: %v", err)
	}
	if err := c.Encode(stripe.NewBuffer(s.plain, layout(4, 2, 4096, 1)), s.Label, s.key); err == nil {
		t.Error("a label of another layout is taken")
	}
	if _, err := Open("cuda", nil); !errors.Is(err, fault.Invalid) || !strings.Contains(err.Error(), `auto, cpu or gpu, not "cuda"`) {
		t.Errorf("an unknown mode: %v", err)
	}
	s.roundTrip(t, c)
	c.neverFailed(t)
	must(t, c.Close())
}

func TestManyStripesAtOnce(t *testing.T) {
	anyGPUs(t)
	c := mustOpen(t, Always, brief())
	var running sync.WaitGroup
	for i := range 16 {
		s := newSample(t, layout(2+i, 1+i%5, 4096+64*i, 1+i%9))
		running.Go(func() { s.roundTrip(t, c) })
	}
	running.Wait()
	if got := c.Status().Stripes; got != 32 {
		t.Errorf("the GPUs did %d stripes", got)
	}
	c.neverFailed(t)
	must(t, c.Close())
}

func TestEveryGPUWorksAndItsStreamsOverlap(t *testing.T) {
	sim := gputest.Load(t, 3)
	c := mustOpen(t, Always, brief())
	tested := sim.Launches[0].Load()
	sim.MostBusy.Store(0)
	sim.Gather.Store(3)
	s := newSample(t, layout(4, 2, 4096, 5))
	for range 3 {
		must(t, s.encode(t, c))
		if sim.Unwiped.Load() != 0 {
			t.Error("a key or data is left on the device between stripes")
		}
	}
	const sample, row, probe = 2, 3, 5 // launches
	for device := range 3 {
		if launches := sim.Launches[device].Load() - tested; launches != sample+4*row+probe {
			t.Errorf("GPU %d had %d launches", device, launches)
		}
	}
	if n := sim.Registrations.Load(); n != 1 {
		t.Errorf("the stripe's memory was registered %d times", n)
	}
	if busy := sim.MostBusy.Load(); busy < 3 {
		t.Errorf("only %d streams had work at once", busy)
	}
	must(t, c.Close())
	leftClean(t, sim)
}
