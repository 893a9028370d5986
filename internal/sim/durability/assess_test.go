package durability

import (
	"context"
	"errors"
	"fmt"
	"math"
	"reflect"
	"runtime"
	"slices"
	"testing"

	"nlda/internal/sim"
)

// frail loses data often enough for a few small trials to see it.
func frail() Site {
	return Site{
		Disks: 60, Hosts: 20, DiskSize: 1e12, Tenancy: sim.Year, DataShards: 3, ParityShards: 2, ShardSize: 4 << 20, Threshold: 2,
		Failures: Failures{AnnualRate: 0.8}, OutageTime: sim.Day, RepairBandwidth: 1 << 40, SweepTime: 25 * sim.Day,
	}
}

// large is 60 PB at the default geometry.
func large() Site {
	s := frail()
	s.Disks, s.Hosts, s.DiskSize, s.DataShards, s.ParityShards, s.Threshold = 7200, 120, 10e12, 120, 24, 0
	s.Failures.AnnualRate, s.RepairBandwidth, s.SweepTime = 0.02, 10<<30, 6*sim.Hour
	return s
}

// outcome returns what Assess would for one policy, and what it computed before it looked at the trials.
func outcome(t *testing.T, s Site, policy Policy, trials, stripes int) (observed, computed Outcome) {
	must(t, s.validate())
	sample, at := newSample(s, Sampling{trials, stripes, 1}), s.triggers(policy)
	tallies, err := sample.run(t.Context(), policy, at)
	must(t, err)
	computed, err = s.computeAll(t.Context(), at, s.drawHistories(1), Sampling{Trials: 64, Seed: 1})
	must(t, err)
	observed = computed
	observed.StripeLossMethod = Computed // or the closed form would win
	sample.observe(&observed, tallies)
	return observed, computed
}

// agree allows twice the interval, which is four standard errors.
func agree(t *testing.T, what string, sampled Estimate, want float64) {
	t.Helper()
	if spread := sampled.High / sampled.Value; !(spread < 1.25) || math.Abs(math.Log(want/sampled.Value)) > 2*math.Log(spread) {
		t.Errorf("%s: the trials give %.4g, want %.4g", what, sampled, want)
	}
}

func TestPublishedYearWithoutRepair(t *testing.T) {
	s := large()
	s.Disks, s.Failures = 1000, Failures{Model: Weibull, Shape: 1.1, Scale: 230_693 * sim.Hour}
	sameDigits(t, "RS(120,24)", s.withoutRepair().StripeLoss.Value, 1.73e-13)
	s.DataShards, s.ParityShards = 20, 4
	sameDigits(t, "RS(20,4)", s.withoutRepair().StripeLoss.Value, 3.97e-4)
}

// The figures are those of Wozniak and others, on GOBS.
func TestPublishedDailyLosses(t *testing.T) {
	s := large()
	s.Disks, s.Failures.AnnualRate, s.Tenancy = 32_000, 0.1, 20*sim.Year
	perDay := s.hazard(sim.Day.Seconds()) * float64(s.Disks)
	sameDigits(t, "disks a day", perDay, 8.76)
	sameDigits(t, "bytes a day", perDay*30e12, 263e12)
	if drawn := float64(len(s.drawFailures(sim.Rand(1, 0, 0)))) / (20 * 365); math.Abs(drawn/perDay-1) > 0.015 {
		t.Errorf("%.3f fail a day", drawn)
	}
}

func TestTrialsAgreeWithTheClosedForm(t *testing.T) {
	for name, change := range map[string]func(*Site){
		"annual":    func(s *Site) { s.Failures.AnnualRate = 0.4 },
		"wear":      func(s *Site) { s.Failures = Failures{Model: Weibull, Shape: 3, Scale: 5 * sim.Year, Age: 3 * sim.Year} },
		"infancy":   func(s *Site) { s.Failures = Failures{Model: Weibull, Shape: 0.5, Scale: 5 * sim.Year} },
		"rot":       func(s *Site) { s.Failures.AnnualRate, s.SectorErrors, s.ScrubInterval = 0.1, 80_000, 30*sim.Day },
		"no healer": func(s *Site) { s.ReadRate, s.OutageRate = 3, 1 },
	} {
		s := frail()
		change(&s)
		observed, closed := outcome(t, s, None, 200, 30)
		agree(t, name, observed.StripeLoss, closed.StripeLoss.Value)
	}
	s := frail()
	s.Hosts, s.Failures = 1, Failures{Model: Counted, Count: 20}
	observed, _ := outcome(t, s, None, 200, 100)
	if want := odds(t, s.Disks, s.DataShards, s.ParityShards, 20).Loss; math.Abs(observed.StripeLoss.Value/want-1) > 0.1 {
		t.Errorf("20 losses: the trials give %.4g, want %.4g", observed.StripeLoss, want)
	}
}

func TestTrialsAgreeWithTheForecast(t *testing.T) {
	for _, policy := range []Policy{Eager, Lazy} {
		observed, computed := outcome(t, frail(), policy, 100, 50)
		agree(t, fmt.Sprint(policy, " loss"), observed.StripeLoss, computed.StripeLoss.Value)
		agree(t, fmt.Sprint(policy, " reads"), observed.BytesRead, computed.BytesRead.Value)
	}
}

func TestForecastStaysNearWhereItSimplifies(t *testing.T) {
	for name, change := range map[string]func(*Site){
		"a long queue": func(s *Site) { s.RepairBandwidth, s.SweepTime = 2<<20, sim.Hour },
		"reads":        func(s *Site) { s.ReadRate = 6 },
		"rot":          func(s *Site) { s.SectorErrors, s.ScrubInterval, s.SweepTime = 200_000, 120*sim.Day, 2*sim.Day },
		"outages":      func(s *Site) { s.OutageRate, s.OutageTime = 0.5, 20*sim.Day },
	} {
		s := frail()
		change(&s)
		observed, computed := outcome(t, s, Lazy, 48, 50)
		if got, want := computed.StripeLoss.Value, observed.StripeLoss; observed.StripeLossMethod != Sampled || got < 0.9*want.Low || got > 2*want.High {
			t.Errorf("%s: computed %.3g, and the trials give %.3g", name, got, want)
		}
	}
}

// With waits of one length, a rare loss is a product of two binomial tails: being due, and failing again in time.
func TestForecastOfRareEvents(t *testing.T) {
	s, w := large(), new(waits)
	wait := sim.Second.Seconds()
	w.addRange(sim.Rand(1, 0, 0), 1, wait, wait)
	f, err := s.forecast(t.Context(), 18, w)
	must(t, err)
	due := atLeast(18, 144, -math.Expm1(-s.hazard(s.Tenancy.Seconds())))
	sameDigits(t, "the repairs", f.repairs, due)
	sameDigits(t, "the loss", f.loss(), due*atLeast(7, 126, -math.Expm1(-s.hazard(wait))))
}

func TestTooRareToSampleIsNeverZero(t *testing.T) {
	s := frail()
	s.ParityShards, s.Threshold, s.SweepTime = 40, 0, sim.Second
	for _, s.Failures.AnnualRate = range []float64{0.02, 1e-9} {
		a, err := Assess(t.Context(), s, Sampling{2, 5, 1})
		must(t, err)
		for _, o := range a.Outcomes {
			for _, e := range []Estimate{o.Loss, o.StripeLoss, o.BytesLost} {
				if !(e.Low > 0 && e.Low <= e.Value && e.Value <= e.High && e.High < 1e-30) || o.StripeLossMethod == Sampled || o.LossMethod != Bound {
					t.Errorf("%s at a rate of %g: %g, %s", o.Policy, s.Failures.AnnualRate, e, o.StripeLossMethod)
				}
			}
		}
	}
}

func TestAnyLoss(t *testing.T) {
	s := frail()
	s.Disks, s.Hosts, s.Failures.AnnualRate, s.Data = 10, 10, 0.25, 30*3*4e6
	whole, _ := outcome(t, s, None, 300, 30)
	part, _ := outcome(t, s, None, 300, 10)
	if whole.LossMethod != Sampled || part.LossMethod != Bound || whole.Loss.Value < part.Loss.Low || whole.Loss.High > part.Loss.Value {
		t.Errorf("all stripes give %.3g, %s, and a sample %.3g, %s", whole.Loss, whole.LossMethod, part.Loss, part.LossMethod)
	}
	sameDigits(t, "the high end of none in 100", proportion(0, 100).High, 1-math.Pow(tail, 0.01))
}

func TestTriggersAreTheJudges(t *testing.T) {
	for _, c := range []struct {
		policy Policy
		hosts  int
		want   triggers
	}{
		{Lazy, 120, triggers{18, 18, 18}}, {Eager, 120, triggers{1, 1, 18}},
		{Lazy, 17, triggers{16, 17, 16}}, // 8 hosts have 9 shards, and 9 have 8
		{Lazy, 4, triggers{18, 18, 18}},  // no repair would let it lose a host
	} {
		s := large()
		if s.Disks, s.Hosts = 240, c.hosts; s.triggers(c.policy) != c.want {
			t.Errorf("%+v: got %+v", c, s.triggers(c.policy))
		}
	}
}

func TestSparingTheJudgeChangesNothing(t *testing.T) {
	s := frail()
	s.Disks, s.Hosts, s.DataShards, s.ParityShards, s.Threshold = 31, 5, 7, 5, 4
	s.Failures.AnnualRate, s.OutageRate, s.OutageTime, s.SweepTime, s.DeclareDelay = 0.3, 2, 15*sim.Day, 3*sim.Day, 40*sim.Day
	for _, policy := range []Policy{Eager, Lazy} {
		sample := newSample(s, Sampling{3, 15, 1})
		spared, err := sample.run(t.Context(), policy, s.triggers(policy))
		must(t, err)
		judged, err := sample.run(t.Context(), policy, triggers{})
		must(t, err)
		if !slices.Equal(spared, judged) || spared[0].repairs == 0 {
			t.Errorf("%s: %v, but %v with every stripe judged", policy, spared, judged)
		}
	}
}

func TestEachInfluence(t *testing.T) {
	base := frail()
	base.Failures.AnnualRate, base.SectorErrors, base.ScrubInterval, base.SweepTime = 0.4, 200_000, sim.Year, 2*sim.Day
	with := func(change func(*Site)) Outcome {
		s := base
		change(&s)
		o, _ := outcome(t, s, Lazy, 32, 40)
		return o
	}
	plain := with(func(*Site) {})
	if o := with(func(s *Site) { s.ScrubInterval = 30 * sim.Day }); o.StripeLoss.High > plain.StripeLoss.Low {
		t.Errorf("scrubs take the loss from %.3g to %.3g", plain.StripeLoss, o.StripeLoss)
	}
	if o := with(func(s *Site) { s.ReadRate = 12 }); o.Repairs.High > plain.Repairs.Low || o.BytesHealed.Value == 0 || plain.BytesHealed.Value != 0 {
		t.Errorf("reads take the repairs from %.3g to %.3g, and heal %.3g", plain.Repairs, o.Repairs, o.BytesHealed)
	}
	if o := with(func(s *Site) { s.OutageRate, s.OutageTime = 2, 10*sim.Day }); o.Repairs.Low < plain.Repairs.High {
		t.Errorf("outages take the repairs from %.3g to %.3g", plain.Repairs, o.Repairs)
	}
	const narrow = 500_000
	o := with(func(s *Site) { s.RepairBandwidth = narrow })
	if used := (o.BytesRead.Value + o.BytesWritten.Value) / base.Tenancy.Seconds() / narrow; used > 1 || used < 0.5 {
		t.Errorf("a full queue uses %.2f of the bandwidth", used)
	}
}

func TestSeedAloneDecides(t *testing.T) {
	s := frail()
	s.OutageRate, s.ReadRate, s.DeclareDelay, s.Common = 1, 1, sim.Day, Common{5, sim.Day, 0.1}
	run := func(cores int, seed uint64) Assessment {
		defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(cores))
		a, err := Assess(t.Context(), s, Sampling{laneTrials + 2, 5, seed})
		must(t, err)
		return a
	}
	if one := run(1, 7); !reflect.DeepEqual(one, run(4, 7)) || reflect.DeepEqual(one, run(4, 8)) {
		t.Error("the result depends on the cores, or not on the seed")
	}
}

func TestInterruption(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	_, assessErr := Assess(ctx, frail(), Sampling{2, 2, 1})
	_, planErr := Plan(ctx, frail(), modest)
	if !errors.Is(assessErr, context.Canceled) || !errors.Is(planErr, context.Canceled) {
		t.Errorf("got %v and %v", assessErr, planErr)
	}
}

func BenchmarkYearOf7200Disks(b *testing.B) {
	s := large()
	s.OutageRate, s.OutageTime, s.SectorErrors, s.ScrubInterval = 1, 4*sim.Hour, 1, 30*sim.Day
	for b.Loop() {
		_, err := Assess(b.Context(), s, Sampling{32, 500, 1})
		must(b, err)
	}
}
