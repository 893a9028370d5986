package durability

import (
	"context"
	"math"
	"runtime"
	"slices"

	"nlda/internal/base/parallel"
	"nlda/internal/sim"
)

// Method says where a figure comes from.
type Method string

// The methods.
const (
	Sampled  Method = "sampled"  // the trials
	Computed Method = "computed" // the forecast
	Exact    Method = "exact"    // a closed form
	Bound    Method = "bound"    // the true figure is no higher
)

// enoughTrials is the number of trials in which an event must occur before the trials are used to estimate its frequency.
const enoughTrials = 10

// Assessment is what a site can expect over one tenancy, under each policy.
type Assessment struct {
	Threshold      int // of lazy repair
	SampledStripes int
	DiskFailures   Estimate
	Outcomes       []Outcome
}

// Outcome is what one policy leads to.
type Outcome struct {
	Policy Policy
	// RepairAt is the number of defects by which a stripe is due, or 0 for never. On a site with few hosts it can be below
	// the threshold.
	RepairAt int

	// Loss is the chance of losing any stripe, and StripeLoss that of losing a given one.
	Loss, StripeLoss, BytesLost  Estimate
	LossMethod, StripeLossMethod Method
	// SampledLosses is the number of stripes lost in all trials together. Forecast is the computed StripeLoss at even
	// intervals up to the end of the tenancy. Both are set, whichever method StripeLoss comes from.
	SampledLosses int
	Forecast      []float64

	// The first three measure the repair coordinator's work. BytesHealed is what reads write in addition, when they heal.
	Repairs, BytesRead, BytesWritten, BytesHealed Estimate
	TrafficMethod                                 Method
}

// Assess simulates a site under each repair policy.
func Assess(ctx context.Context, site Site, sampling Sampling) (Assessment, error) {
	if err := sim.FirstError(site.validate(), sampling.validate()); err != nil {
		return Assessment{}, err
	}
	sample, histories := newSample(site, sampling), site.drawHistories(sampling.Seed)
	a := Assessment{Threshold: site.productPolicy(Lazy).ThresholdFor(site.ParityShards), SampledStripes: len(sample.placed)}
	for _, policy := range []Policy{Eager, Lazy, None} {
		triggers := site.triggers(policy)
		tallies, err := sample.run(ctx, policy, triggers)
		if err != nil {
			return a, err
		}
		o, err := site.computeAll(ctx, triggers, histories, sampling)
		if err != nil {
			return a, err
		}
		o.Policy = policy
		sample.observe(&o, tallies)
		a.DiskFailures, _ = meanOver(tallies, func(t tally) int { return t.failures })
		a.Outcomes = append(a.Outcomes, o)
	}
	return a, nil
}

// expect returns the forecast for the repair waits of all the given histories together.
func (s Site) expect(ctx context.Context, trigger int, histories []history) (forecast, error) {
	return s.forecast(ctx, trigger, s.waitsIn(slices.Concat(histories...), trigger))
}

// computeAll is compute, with the delay before a loss is declared and the failures with a common cause.
func (s Site) computeAll(ctx context.Context, at triggers, histories []history, sampling Sampling) (Outcome, error) {
	// Lazy repair counts the unreachable shards too, so it does not wait for the operator. Eager repair does.
	if at.withDown > at.latest {
		s.SweepTime += s.DeclareDelay
	}
	o, err := s.compute(ctx, at.latest, histories)
	if err == nil && s.hasAny() {
		err = s.addCommon(ctx, &o, at.latest, sampling)
	}
	return o, err
}

// compute returns an outcome from forecasts alone. Its confidence intervals come from the spread between the forecasts of
// the single histories.
func (s Site) compute(ctx context.Context, trigger int, histories []history) (Outcome, error) {
	if trigger > s.ParityShards {
		return s.withoutRepair(), nil
	}
	whole, err := s.expect(ctx, trigger, histories)
	if err != nil {
		return Outcome{}, err
	}
	o := Outcome{StripeLossMethod: Computed, TrafficMethod: Computed, RepairAt: trigger, Forecast: whole.lostBy[:]}
	parts := make([]forecast, len(histories))
	err = parallel.Try(len(parts), runtime.GOMAXPROCS(0), func(i int) (err error) {
		parts[i], err = s.expect(ctx, trigger, histories[i:i+1])
		return err
	})
	estimate := func(figure func(forecast) float64) Estimate {
		values := make([]float64, len(parts))
		for i, part := range parts {
			values[i] = max(figure(part), Least)
		}
		spread, value := meanOf(values), figure(whole)
		return Estimate{value, value * (spread.Low / spread.Value), value * (spread.High / spread.Value)}
	}
	shard := s.meanShard()
	o.StripeLoss = estimate(forecast.loss).apply(func(p float64) float64 { return min(p, s.unrepaired(s.Tenancy.Seconds())) })
	o.Repairs = estimate(func(f forecast) float64 { return f.repairs }).times(s.Stripes())
	o.BytesRead = o.Repairs.times(float64(s.DataShards) * shard)
	o.BytesWritten = estimate(func(f forecast) float64 { return f.written }).times(s.Stripes() * shard)
	return o, err
}

// withoutRepair returns the outcome when nothing is repaired, which has a closed form.
func (s Site) withoutRepair() Outcome {
	o := Outcome{StripeLossMethod: Exact, TrafficMethod: Exact, StripeLoss: exactly(s.unrepaired(s.Tenancy.Seconds()))}
	for epoch := range epochs {
		o.Forecast = append(o.Forecast, s.unrepaired(s.Tenancy.Seconds()*float64(epoch+1)/epochs))
	}
	if s.Failures.Model == Counted { // the closed form takes the disks to fail independently
		o.StripeLossMethod = Computed
	}
	return o
}

// observe replaces the computed figures in o with the trials' figures, wherever the trials saw enough events.
func (s sample) observe(o *Outcome, tallies []tally) {
	scaled := func(factor float64, figure func(tally) int) Estimate {
		e, _ := meanOver(tallies, figure)
		return e.times(s.weight * factor)
	}
	shard := s.site.meanShard()
	o.BytesHealed = scaled(shard, func(t tally) int { return t.healed })
	// The forecast knows nothing of the repairs that outages cause, so even a few sampled ones can be the better figure.
	if repairs, seen := meanOver(tallies, func(t tally) int { return t.repairs }); seen >= enoughTrials || repairs.Low*s.weight > o.Repairs.High {
		o.TrafficMethod, o.Repairs = Sampled, repairs.times(s.weight)
		o.BytesRead, o.BytesWritten = scaled(shard, func(t tally) int { return t.read }), scaled(shard, func(t tally) int { return t.written })
	}

	for _, t := range tallies {
		o.SampledLosses += t.lost
	}
	lost, seen := meanOver(tallies, func(t tally) int { return t.lost })
	lost = lost.times(1 / float64(len(s.placed)))
	switch {
	case o.StripeLossMethod == Exact:
	case seen >= enoughTrials:
		o.StripeLoss, o.StripeLossMethod = lost, Sampled
	default: // a loss that was seen must not lie outside the interval
		o.StripeLoss.High = max(o.StripeLoss.High, lost.Value)
	}
	o.StripeLoss = o.StripeLoss.apply(func(p float64) float64 { return min(max(p, Least), 1) })
	o.BytesLost = o.StripeLoss.times(s.site.Bytes())

	inSample := proportion(seen, len(tallies))
	if s.weight == 1 && seen >= enoughTrials {
		o.Loss, o.LossMethod = inSample, Sampled
		return
	}
	o.LossMethod = Bound
	if o.Loss == (Estimate{}) || o.StripeLossMethod == Sampled {
		o.Loss = o.StripeLoss.apply(s.site.anyLoss)
	}
	o.Loss.High = max(o.Loss.High, inSample.Value)
	o.Loss.Low = min(max(o.StripeLoss.Low, inSample.Low), o.Loss.Value)
}

// anyLoss bounds the chance of losing any stripe. Stripes that share disks tend to be lost together, which makes a
// tenancy without loss more likely than if they were independent.
func (s Site) anyLoss(stripeLoss float64) float64 {
	return -math.Expm1(s.Stripes() * math.Log1p(-stripeLoss))
}

// meanOver returns the mean of a count over all trials, and the number of trials in which the count was above zero.
func meanOver(tallies []tally, figure func(tally) int) (mean Estimate, seen int) {
	values := make([]float64, len(tallies))
	for i, t := range tallies {
		values[i] = float64(figure(t))
		if values[i] > 0 {
			seen++
		}
	}
	return meanOf(values), seen
}
