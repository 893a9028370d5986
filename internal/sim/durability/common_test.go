package durability

import (
	"fmt"
	"math"
	"testing"

	"gonum.org/v1/gonum/stat"

	"nlda/internal/sim"
)

func TestTrialsAgreeWithTheSurge(t *testing.T) {
	for name, change := range map[string]func(*Site){
		"a bad batch":     func(s *Site) { s.Common = Common{BatchDisks: 24, BatchTime: 60 * sim.Day} },
		"a sudden one":    func(s *Site) { s.Common = Common{BatchDisks: 18, BatchTime: sim.Hour} },
		"lost hosts":      func(s *Site) { s.HostLossRate = 0.6 },
		"few lost hosts":  func(s *Site) { s.Hosts, s.DataShards, s.ParityShards, s.HostLossRate = 6, 5, 4, 1 },
		"in a long queue": func(s *Site) { s.HostLossRate, s.RepairBandwidth, s.SweepTime = 0.6, 2<<20, sim.Day },
	} {
		for _, policy := range []Policy{Eager, Lazy, None} {
			s := frail()
			s.Failures.AnnualRate = 0.1
			change(&s)
			observed, computed := outcome(t, s, policy, 200, 30)
			got, want, what := computed.StripeLoss, observed.StripeLoss, fmt.Sprint(name, ", ", policy)
			if observed.StripeLossMethod != Sampled || got.High < want.Low || got.Low > 1.1*want.High {
				t.Errorf("%s: computed %.3g, and the trials give %.3g", what, got, want)
			}
			if got, want := computed.Repairs.Value, observed.Repairs.Value; math.Abs(got-want) > 0.1*want {
				t.Errorf("%s: computed %.3g repairs, and the trials give %.3g", what, got, want)
			}
		}
	}
}

// A batch that dies at once, among sound stripes, is what OddsOf counts.
func TestASuddenBatchHasTheExactOdds(t *testing.T) {
	s := large()
	s.Failures.AnnualRate, s.Common = 1e-9, Common{BatchDisks: 720, BatchTime: sim.Second}
	f, err := s.surgeIn(t.Context(), scenario{batchStart: sim.Day.Seconds() + 100}, 18)
	must(t, err)
	if want := odds(t, s.Disks, s.DataShards, s.ParityShards, 720).Loss; f.loss() < want || f.loss() > 1.1*want {
		t.Errorf("got %.4g, want a little over %.4g", f.loss(), want)
	}
}

// Each of 120 hosts has one or two of 144 shards.
func TestLostHostsTakeTheirShards(t *testing.T) {
	d := make(spread, 26)
	d[0] = 1
	d.loseHost(144, 120)
	sameDigits(t, "one defect", d[1], 0.8)
	sameDigits(t, "two", d[2], 0.2)
	for range 11 {
		d.loseHost(144, 120)
	}
	if d[25] != 0 || d[24] == 0 {
		t.Errorf("12 hosts leave %g with 24 defects, and lose %g", d[24], d[25])
	}
}

func TestHurriedScenariosAreWeightedBack(t *testing.T) {
	s := large()
	s.Tenancy, s.HostLossRate = 5*sim.Year, 0.01
	const draws = 40_000
	near, rng := 4*sim.Day.Seconds(), sim.Rand(1, 0, 0)
	var losses, threes, weights []float64
	for range draws {
		sc, runs := s.drawScenario(rng, near), 0.0
		for i := 2; i < len(sc.hostLosses); i++ {
			if sc.hostLosses[i]-sc.hostLosses[i-2] < near {
				runs++
			}
		}
		losses, threes, weights = append(losses, float64(len(sc.hostLosses))), append(threes, runs), append(weights, sc.weight)
	}
	expected := s.hostLossRate() * s.Tenancy.Seconds()
	for what, c := range map[string][2]float64{
		"the mean weight":       {stat.Mean(weights, nil), 1},
		"the losses":            {stat.Mean(losses, weights), expected},
		"the three within days": {stat.Mean(threes, weights), expected * math.Pow(s.hostLossRate()*near, 2) / 2},
	} {
		if math.Abs(c[0]/c[1]-1) > 0.1 {
			t.Errorf("%s: %.4g, want %.4g", what, c[0], c[1])
		}
	}
}

func TestOnlyEagerRepairWaitsForTheOperator(t *testing.T) {
	s := frail()
	s.SweepTime = 10 * sim.Day
	late := s
	late.DeclareDelay = 2 * sim.Year
	lazy, _ := outcome(t, s, Lazy, 100, 50)
	eager, _ := outcome(t, s, Eager, 100, 50)
	for _, policy := range []Policy{Lazy, Eager} {
		observed, computed := outcome(t, late, policy, 100, 50)
		agree(t, fmt.Sprint(policy, " repairs, with no loss ever declared"), observed.Repairs, lazy.Repairs.Value)
		agree(t, fmt.Sprint(policy, " loss"), observed.StripeLoss, lazy.StripeLoss.Value)
		if computed.StripeLoss.High < observed.StripeLoss.Low {
			t.Errorf("%s: computed %.3g, and the trials give %.3g", policy, computed.StripeLoss, observed.StripeLoss)
		}
	}
	late.DeclareDelay = 60 * sim.Day
	if between, _ := outcome(t, late, Eager, 100, 50); between.Repairs.Low < lazy.Repairs.High || between.Repairs.High > eager.Repairs.Low {
		t.Errorf("%.3g repairs with a delay, between %.3g and %.3g", between.Repairs, lazy.Repairs, eager.Repairs)
	}
}
