package catalogload

import (
	"bytes"
	"context"
	"errors"
	"math"
	"reflect"
	"testing"

	"nlda/internal/dev/treetest"
	"nlda/internal/sim"
	"nlda/internal/sim/kvs"
)

const ms = 1000 * sim.Microsecond

// plain has free messages, and takes a millisecond for any call.
func plain(movers, osds int) Site {
	return Site{
		Movers: movers, OSDs: osds, Copies: 3, Tree: "t", Commands: []string{Put}, Seed: 1,
		Costs: Costs{ReadTime: ms, WriteTime: ms, OSDBandwidth: 1 << 50, DecodeRate: 1 << 50, Network: kvs.Network{Bandwidth: 1 << 50}},
	}
}

// putOf returns a recording in which a put of one file makes these calls, one after another, and there is hardly any polling.
func putOf(calls ...Calls) Recording {
	r := Recording{{Tree: Poll, Command: Poll, Partition: "jobs", Spread: 1, Kind: Read, Count: 1}}
	for round, c := range calls {
		c.Tree, c.Command, c.Files, c.Round, c.Count = "t", Put, 1, round, max(c.Count, 1)
		r = append(r, c)
	}
	return r
}

func TestEachLimitBinds(t *testing.T) {
	own := func(kind Kind) Calls { return Calls{Partition: "d/*", Kind: kind} }
	hot := func(kind Kind) Calls { return Calls{Partition: "hot", Spread: 1, Kind: kind} }
	committing := plain(8, 3)
	committing.CommitTime = 10 * ms
	for name, c := range map[string]struct {
		site  Site
		calls []Calls
		want  float64
	}{
		"a mover waits for each round":     {plain(1, 8), []Calls{own(Read), own(Write)}, 1000 / 3.0},
		"but not for each call in it":      {plain(1, 4096), []Calls{{Partition: "d/*", Kind: Read, Count: 8}}, 1000},
		"reads spread over all OSDs":       {plain(80, 4), []Calls{own(Read)}, 4000},
		"a write takes three":              {plain(80, 6), []Calls{own(Write)}, 2000},
		"writes share a commit":            {committing, []Calls{{Partition: "d/*", Kind: Write, Count: 5}}, 1000 / 15.0},
		"a hot partition has one":          {plain(20, 64), []Calls{hot(Read)}, 1000},
		"its plain writes overlap":         {plain(20, 64), []Calls{hot(Write)}, 1000},
		"its swaps wait for all copies":    {plain(20, 64), []Calls{hot(Swap)}, 500},
		"a family has only so many places": {plain(80, 4096), []Calls{{Partition: "l/*", Spread: 2, Kind: Read}}, 2000},
	} {
		r, err := c.site.replay(t.Context(), putOf(c.calls...))
		treetest.Must(t, err)
		if math.Abs(r.Files/c.want-1) > 0.06 {
			t.Errorf("%s: %.0f files a second, want %.0f", name, r.Files, c.want)
		}
	}
}

func TestOnlyOneRivalWinsASwap(t *testing.T) {
	recording := putOf(Calls{Partition: "hot", Spread: 1, Kind: Read, Back: 1000}, Calls{Partition: "hot", Spread: 1, Kind: Swap, Out: 2000, Window: 1})
	run := func(movers int) Result {
		s := plain(movers, 64)
		s.DecodeRate = 100_000 // so that 10 ms pass between the read and the swap
		r, err := s.replay(t.Context(), recording)
		treetest.Must(t, err)
		return r
	}
	one, many := run(1), run(10)
	if hot := one.Partitions[0]; math.Abs(one.Files*0.013-1) > 0.01 || hot.Conflicts != 0 {
		t.Errorf("one mover does %.1f files a second, with %+v", one.Files, hot)
	}
	if hot := many.Partitions[0]; many.Files > 1/0.011 || many.Files < 30 || hot.Name != "hot" || hot.Conflicts < 0.3 || hot.Awaited < 0.95 {
		t.Errorf("ten do %.1f, with %+v", many.Files, hot)
	}
}

func TestSizingTakesTheFewestThatSuffice(t *testing.T) {
	s := Site{Movers: 12, OSDs: 3, Copies: 3, Tree: "small", Commands: []string{List}, Costs: DefaultCosts, Seed: 1}
	few, err := s.Run(t.Context())
	treetest.Must(t, err)
	z, err := s.Size(t.Context(), 1.5*few.Files)
	treetest.Must(t, err)
	if last := len(z.Tried) - 1; z.Needed < 5 || z.Needed > 6 || z.Tried[last].OSDs != z.Needed || !reflect.DeepEqual(z.Tried[0], few) {
		t.Errorf("half as much again as 3 OSDs do needs %d", z.Needed)
	}
}

// If this fails because the census has been made cheaper, rewrite "What caps the catalog" in docs/catalog-size.md.
func TestTheCensusCapsPutsOfOneFile(t *testing.T) {
	s := Site{Movers: 20, OSDs: 64, Copies: 3, Tree: "single", Commands: []string{Put}, GC: true, Costs: DefaultCosts, Seed: 1}
	r, err := s.Run(t.Context())
	treetest.Must(t, err)
	if p := r.Partitions[0]; p.Name != "census" || p.Awaited < 0.5 || r.Freed == 0 {
		t.Errorf("the busiest partition is %+v, and gc frees %g files a second", p, r.Freed)
	}
}

func TestSeedAloneDecides(t *testing.T) {
	run := func(seed uint64) Result {
		r, err := Site{Movers: 3, OSDs: 4, Copies: 3, Tree: "large", Commands: []string{Put, Get}, GC: true, Costs: DefaultCosts, Seed: seed}.Run(t.Context())
		treetest.Must(t, err)
		return r
	}
	if first := run(1); !reflect.DeepEqual(first, run(1)) || reflect.DeepEqual(first, run(2)) {
		t.Error("the result varies, or not with the seed")
	}
}

func TestARecordingIsSavedAsItIsRead(t *testing.T) {
	r, err := Recorded()
	var text bytes.Buffer
	treetest.Must(t, errors.Join(err, r.Save(&text)))
	if text.String() != recorded || len(r) == 0 {
		t.Error("the text differs")
	}
}

func TestInterruption(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := plain(1, 3).replay(ctx, putOf(Calls{Kind: Read})); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}
