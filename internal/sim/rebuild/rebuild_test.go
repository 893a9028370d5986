package rebuild

import (
	"context"
	"errors"
	"reflect"
	"slices"
	"testing"

	"gonum.org/v1/gonum/floats"

	"nlda/internal/dev/treetest"
	"nlda/internal/sim"
)

const mib, gib = 1 << 20, 1 << 30

// replicas is the cluster of Carns and others (MSST 2016), with fewer and smaller objects.
func replicas(servers int, p Placement) Scenario {
	return Scenario{
		Servers: servers, DisksPerServer: 1, DiskSize: 60 << 40, Lose: Server, Start: AtOnce, ReplaceTime: sim.Day,
		Needed: 1, Width: 3, PieceSize: 16 * mib, Placement: p, VirtualNodes: 1024,
		DiskBandwidth: 3 * gib / 2, NetworkBandwidth: 5 * gib, BufferSize: 16 * mib, BufferMemory: gib, Transfers: 10_000, Seed: 1,
	}
}

func stripes(servers int, p Placement) Scenario {
	s := replicas(servers, p)
	s.Needed, s.Width = 8, 12
	return s
}

func run(t testing.TB, s Scenario) Result {
	results, err := Run(t.Context(), []Scenario{s})
	treetest.Must(t, err)
	return results[0]
}

func TestEachLimitBinds(t *testing.T) {
	for name, c := range map[string]struct {
		from   Scenario
		change func(*Scenario)
		want   float64
	}{
		"the new disk": {replicas(16, NLDA), func(s *Scenario) { s.Start = AfterReplacement }, 1.5 * gib},
		"its link":     {stripes(32, NLDA), func(s *Scenario) { s.Start = AfterReplacement }, 5.0 * gib / 8},
		"one buffer": {replicas(16, NLDA), func(s *Scenario) { s.Start, s.BufferMemory = AfterReplacement, s.BufferSize },
			gib / (2/1.5 + 2.0/5)},
		"all disks":              {replicas(9, NLDA), func(*Scenario) {}, 8 * 1.5 * gib / 2},
		"all disks, for stripes": {stripes(17, NLDA), func(*Scenario) {}, 16 * 1.5 * gib / 9},
		"all links":              {replicas(5, NLDA), func(s *Scenario) { s.NetworkBandwidth = 100 * mib }, 4 * 100 * mib},
		"the FTAs":               {stripes(64, NLDA), func(s *Scenario) { s.FTAs = 2 }, 2 * 5.0 * gib / 8},
		// Its three neighbours share all reads and writes.
		"an XOR chain": {replicas(64, XOR), func(*Scenario) {}, 3 * 1.5 * gib / 2},
		// Each nearest neighbour has a third of the reads and a sixth of the writes.
		"a chain by distance": {replicas(64, Distance), func(*Scenario) {}, 2 * 1.5 * gib},
	} {
		c.change(&c.from)
		treetest.Near(t, "the rate bound by "+name, run(t, c.from).Rate(), c.want, 0.08)
	}
}

func TestBytesAddUp(t *testing.T) {
	for _, p := range Placements {
		for _, lose := range []Unit{Disk, Server} {
			s := stripes(21, p)
			s.DisksPerServer, s.Lose, s.VirtualNodes, s.PieceSize, s.Transfers = 3, lose, 32, 40*mib, 2000
			now := run(t, s)
			s.Start = AfterReplacement
			later := run(t, s)
			for _, r := range []Result{now, later} {
				treetest.Near(t, string(p)+": read", floats.Sum(r.Read), 8*r.BytesLost, 1e-9)
				treetest.Near(t, string(p)+": written", floats.Sum(r.Written), r.BytesLost, 1e-9)
			}
			treetest.Near(t, string(p)+": written to the replacement", later.Written[0], later.BytesLost, 1e-9)
			treetest.Near(t, string(p)+": the wait for it", later.SafeAfter-later.Seconds, sim.Day.Seconds(), 1e-9)
			if lose == Server && now.Read[0]+now.Written[0] > 0 {
				t.Errorf("%s: the lost server took part", p)
			}
			if now.SafeAfter >= later.SafeAfter || (now.BytesMoved > 1.01*later.BytesMoved) != (p != NLDA) {
				t.Errorf("%s: at once it takes %.0f s and %.3g bytes, and later %.0f s and %.3g", p, now.SafeAfter, now.BytesMoved, later.SafeAfter, later.BytesMoved)
			}
		}
	}
}

func TestObjectsAreOnDistinctServers(t *testing.T) {
	for _, p := range Placements {
		s := stripes(13, p)
		s.DisksPerServer, s.VirtualNodes = 2, 16
		draw, err := s.objects(t.Context())
		treetest.Must(t, err)
		for i := range 50 {
			o, servers := draw(sim.Rand(1, 0, i)), map[int]bool{}
			for _, disk := range slices.Concat(o.survivors, o.lost, o.spares) {
				servers[s.serverOf(disk)] = true
			}
			if len(servers) != 13 || len(o.lost) != 1 || !s.isLost(o.lost[0]) {
				t.Fatalf("%s: %v", p, o)
			}
		}
	}
}

// With 12 shards on 8 servers, half of the stripes have one on the lost server and half have two.
func TestAStripeIsReadOnceForAllItsLostShards(t *testing.T) {
	s := stripes(8, NLDA)
	s.DisksPerServer = 4
	r := run(t, s)
	treetest.Near(t, "the bytes read for each one lost", floats.Sum(r.Read)/r.BytesLost, 8/1.5, 0.04)
}

func TestPlacementDecidesHowARebuildScales(t *testing.T) {
	rate := func(servers int, p Placement) float64 {
		s := replicas(servers, p)
		if s.Transfers = 30_000; p == NLDA { // whose loads even out only with many objects on each server
			s.Transfers = 150 * servers
		}
		return run(t, s).Rate()
	}
	ours, ring, groups := rate(1024, NLDA), rate(1024, Ring), rate(1024, CRUSH)
	treetest.Near(t, "the gain from 16 times the servers", ours/rate(64, NLDA), 16, 0.15)
	treetest.Near(t, "that of a chain", rate(1024, XOR)/rate(64, XOR), 1, 0.05)
	if ours < 5*groups || ring < 1.8*groups {
		t.Errorf("%.0f and %.0f GiB/s by object, and %.0f with groups", ours/gib, ring/gib, groups/gib)
	}
}

// A look-up for each piece spreads the lost server's data over all others, where the ring has it in 3 arcs for each of them.
func TestLookUpsOfTheirOwnEvenOutTheRing(t *testing.T) {
	rate := func(p Placement) float64 {
		s := replicas(256, p)
		s.VirtualNodes, s.Transfers = 256, 100_000
		return run(t, s).Rate()
	}
	if ours, vring, ring := rate(NLDA), rate(VRing), rate(Ring); vring > ours || vring < 0.8*ours || vring < 2*ring {
		t.Errorf("vring has %.0f GiB/s, beside %.0f for the ring and %.0f for equal shares", vring/gib, ring/gib, ours/gib)
	}
}

// Carns and others saw the 190 groups of one server in 64 give the others from 0 to 7 each.
func TestGroupsLoadServersUnevenly(t *testing.T) {
	r := run(t, replicas(64, CRUSH))
	inGroups := floats.ScaleTo(make([]float64, 63), groupsPerDisk/r.BytesLost, r.Written[1:])
	if least, most := floats.Min(inGroups), floats.Max(inGroups); least > 1.2 || most < 5.5 || most > 11 {
		t.Errorf("they get from %.1f to %.1f", least, most)
	}
}

func TestSeedAloneDecides(t *testing.T) {
	s := replicas(16, Ring)
	first, again := run(t, s), run(t, s)
	if s.Seed++; !reflect.DeepEqual(first, again) || reflect.DeepEqual(first, run(t, s)) {
		t.Error("the result varies, or not with the seed")
	}
}

func TestInterruption(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := Run(ctx, []Scenario{replicas(16, NLDA)}); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}

func BenchmarkMillionTransfers(b *testing.B) {
	s := replicas(1024, NLDA)
	s.Transfers = 1_000_000
	for b.Loop() {
		run(b, s)
	}
}

// BenchmarkLinearity gives the rate of each survivor among 1,024 servers, as a share of that among 4. Carns and others have 95% or more.
func BenchmarkLinearity(b *testing.B) {
	for _, p := range []Placement{NLDA, VRing, Ring} {
		b.Run(string(p), func(b *testing.B) {
			each := func(servers int) float64 {
				s := replicas(servers, p)
				s.PieceSize, s.Transfers = 64*mib, 4_000_000
				return run(b, s).Rate() / float64(servers-1)
			}
			for b.Loop() {
				b.ReportMetric(100*each(1024)/each(4), "linear-%")
			}
		})
	}
}
