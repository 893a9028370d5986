package expand

import (
	"fmt"
	"math/rand/v2"
	"testing"

	"nlda/internal/ops/health"
	"nlda/internal/store"
)

// site is a cluster whose disks each hold a byte for each unit of their weight, and whose new disks are empty.
type site struct {
	layout store.Layout
	disks  []health.DiskStatus
}

const unit = 1 << 30

func newSite(old, groups int, newWeights ...float64) *site {
	s, rng := &site{layout: store.Layout{Weights: map[store.DiskID]float64{}}}, rand.New(rand.NewPCG(1, 1))
	for i := range old + len(newWeights) {
		d, weight := health.DiskStatus{ID: fmt.Sprint(i), State: health.DiskUp, Bytes: unit}, 1.0
		if i >= old {
			d.Bytes, weight = 0, newWeights[i-old]
		}
		s.disks, s.layout.Weights[store.DiskID(d.ID)] = append(s.disks, d), weight
	}
	for n := range groups {
		disk := n
		if n >= old {
			disk = rng.IntN(old)
		}
		s.layout.Groups = append(s.layout.Groups, store.Group{Disk: store.DiskID(fmt.Sprint(disk)), Steady: true})
	}
	return s
}

func (s *site) counts() map[string]int {
	counts := map[string]int{}
	for _, g := range s.layout.Groups {
		counts[string(g.Disk)]++
	}
	return counts
}

// grow carries out rounds until none is left, and returns the last plan. It fails the test if a group moves twice.
func (s *site) grow(t *testing.T) *plan {
	byID := map[store.DiskID]*health.DiskStatus{}
	for i := range s.disks {
		byID[store.DiskID(s.disks[i].ID)] = &s.disks[i]
	}
	for {
		p, counts := newPlan(s.layout, s.disks), s.counts()
		round := p.nextRound(nil)
		if len(round) == 0 {
			return p
		}
		for to, groups := range round {
			if len(round) > store.MaxReceivers || len(groups) > min(store.MaxReserved, max(1, counts[string(to)])) {
				t.Fatalf("a round gives %d disks groups, and %d to one that has %d", len(round), len(groups), counts[string(to)])
			}
		}
		for to, groups := range round {
			for _, n := range groups {
				g := &s.layout.Groups[n]
				if g.Pinned || byID[g.Disk].State != health.DiskUp {
					t.Fatalf("a round takes %+v", *g)
				}
				size := byID[g.Disk].Bytes / int64(counts[string(g.Disk)])
				counts[string(g.Disk)]--
				byID[g.Disk].Bytes -= size
				byID[to].Bytes += size
				g.Disk, g.Pinned = to, true
			}
		}
	}
}

func TestNewDisksGetTheirShareFromTheFullest(t *testing.T) {
	weights := make([]float64, 100)
	for i := range weights {
		weights[i] = float64(1 + i%2)
	}
	s := newSite(150, 8192, weights...)
	if least := newPlan(s.layout, s.disks).least; least != 75*unit {
		t.Errorf("the least to move is %d", least)
	}
	if p := s.grow(t); len(p.receivers) > 0 {
		t.Errorf("%d disks still lack groups", len(p.receivers))
	}
	for _, d := range s.disks {
		if share := s.layout.Weights[store.DiskID(d.ID)] * unit / 2; float64(d.Bytes) < 0.8*share || float64(d.Bytes) > 1.2*share {
			t.Errorf("disk %s has %d bytes, and its share is %.0f", d.ID, d.Bytes, share)
		}
	}
}

func TestADrainingDiskGivesFirstAndOneThatIsDownIsLeftAlone(t *testing.T) {
	s := newSite(10, 256, 1, 1, 1)
	s.disks[0].Draining, s.disks[1].State, s.disks[12].State = true, health.DiskDown, health.DiskDown
	p := s.grow(t)
	if counts := s.counts(); counts["0"] != 0 || counts["12"] != 0 || counts["10"] < 19 || len(p.receivers) != 1 || p.receivers[0].id != "12" {
		t.Errorf("the disks have the groups %v", counts)
	}
}

func TestNoDiskGivesItsLastGroup(t *testing.T) {
	s := newSite(7, 8, 1, 1)
	p := s.grow(t)
	if counts := s.counts(); len(counts) != 8 || len(p.receivers) != 1 {
		t.Errorf("the disks have the groups %v", counts)
	}
}
