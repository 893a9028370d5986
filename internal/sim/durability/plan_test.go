package durability

import (
	"errors"
	"testing"

	"nlda/internal/base/fault"
	"nlda/internal/sim"
	"nlda/internal/stripes/placement"
)

var modest = Goal{Loss: 1e-3, HostLosses: 1, MaxShards: 10, Bandwidth: 10 << 30, FTABandwidth: 1 << 30, Seed: 1}

func TestPlanIsTheCheapestOfAll(t *testing.T) {
	for _, c := range []struct{ hosts, hostLosses int }{{20, 1}, {5, 2}} {
		s, goal := frail(), modest
		s.Hosts, s.Failures.AnnualRate, s.SweepTime, s.RepairBandwidth, goal.HostLosses = c.hosts, 0.02, 2*sim.Day, 2<<20, c.hostLosses
		options, err := Plan(t.Context(), s, goal)
		must(t, err)
		best := options[0]
		if best.Loss > goal.Loss || best.HostLosses < goal.HostLosses || best.DataShards+best.ParityShards > goal.MaxShards {
			t.Errorf("%+v: %+v misses the goal", c, best)
		}
		p := &planner{ctx: t.Context(), goal: goal, histories: s.drawHistories(goal.Seed)}
		for s.ParityShards = 1; s.ParityShards < goal.MaxShards; s.ParityShards++ {
			for s.DataShards = 1; s.shards() <= goal.MaxShards; s.DataShards++ {
				lowest := 1
				if s.DataShards == best.DataShards && s.ParityShards == best.ParityShards {
					lowest = best.Threshold + 1
				} else if s.ParityShards*best.DataShards >= best.ParityShards*s.DataShards || placement.Best(s.Hosts, s.shards(), s.ParityShards) < goal.HostLosses {
					continue
				}
				for s.Threshold = lowest; s.Threshold <= s.ParityShards; s.Threshold++ {
					if at := s.triggers(Lazy).latest; at == s.Threshold && p.at(s, at) != nil {
						t.Errorf("%+v: it chose %+v over %+v", c, best, p.at(s, at))
					}
				}
			}
		}
	}
}

func TestPlanAgreesWithAssess(t *testing.T) {
	s := frail()
	s.Failures.AnnualRate, s.SweepTime, s.RepairBandwidth = 0.02, sim.Day, 1<<30
	options, err := Plan(t.Context(), s, modest)
	must(t, err)
	best := options[0]
	s.DataShards, s.ParityShards, s.Threshold = best.DataShards, best.ParityShards, best.Threshold
	if o, _ := outcome(t, s, Lazy, 2, 2); o.Loss.High != best.Loss {
		t.Errorf("the plan has %g, and the assessment %g", best.Loss, o.Loss)
	}
	// Ten FTAs for the data, more for its parity, and one for repair.
	share := float64(s.DataShards) / float64(s.shards())
	if need, usable := 10/share+1, best.Capacity/(60e12*share); float64(best.FTAs) < need || float64(best.FTAs) >= need+1 || usable > 1 || usable < 0.99 {
		t.Errorf("%+v", best)
	}
}

func TestPlanSaysWhenNothingWillDo(t *testing.T) {
	goal := modest
	goal.MaxShards = 4
	if options, err := Plan(t.Context(), frail(), goal); err == nil || errors.Is(err, fault.Invalid) {
		t.Errorf("got %v, %v", options, err)
	}
}
