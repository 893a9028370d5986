package durability

import (
	"context"
	"math"
	"runtime"
	"slices"

	"gonum.org/v1/gonum/floats"

	"nlda/internal/base/parallel"
	"nlda/internal/sim"
)

// surge computes what all stripes can expect in one scenario. A failure with a common cause makes many of them due at once, so the
// queue is longest just when disks die fastest. The Markov chain has no such link between the two, so this follows the coordinator
// through each sweep, with fractions of all stripes. The other disks fail at their mean rate.
type surge struct {
	site Site
	scenario
	forecast
	trigger int
	lost    float64
}

// spread has the fraction of all stripes with each number of bad shards. The last is for those that are lost.
type spread []float64

// mostSweeps bounds the work. A shorter sweep is lengthened, which overestimates the loss.
const mostSweeps = 8192

func (s Site) surgeIn(ctx context.Context, sc scenario, trigger int) (forecast, error) {
	g := &surge{site: s, scenario: sc, trigger: trigger}
	end, parity := s.Tenancy.Seconds(), s.ParityShards
	sweep := max(s.SweepTime.Seconds(), end/mostSweeps)
	if trigger > parity {
		sweep = end / epochs
	}
	rest, due := make(spread, parity+2), make(spread, parity+2)
	rest[0] = 1
	for now := 0.0; now < end && ctx.Err() == nil; {
		// A sweep finds the due stripes. They are then repaired, worst first, and only after that does the next sweep begin.
		next := now + sweep
		for bad := trigger; bad <= parity; bad++ {
			due[bad], rest[bad] = rest[bad], 0
			next += g.repairTime(due[bad], bad)
		}
		g.age(rest, now, next)
		for bad, turn := parity, now+sweep; bad >= trigger; bad-- {
			g.repair(due[bad], bad, [3]float64{now, turn, next}, rest)
			turn += g.repairTime(due[bad], bad)
		}
		if trigger <= parity {
			healed := -math.Expm1(-s.ReadRate / rateYear * (next - now))
			rest[0] += healed * floats.Sum(rest[1:parity+1])
			floats.Scale(1-healed, rest[1:parity+1])
		}
		for epoch := min(int(now/end*epochs), epochs-1); epoch < epochs; epoch++ {
			g.lostBy[epoch] = min(max(g.lost+rest[parity+1], Least), 1)
		}
		now = next
	}
	return g.forecast, ctx.Err()
}

func (g *surge) repairTime(fraction float64, bad int) float64 {
	return fraction * g.site.Stripes() * g.site.moveTime(g.site.DataShards+bad)
}

// repair repairs the stripes that a sweep has found with so many bad shards, and adds them to rest. The times are those of that sweep,
// of their first repair, and of the next sweep.
func (g *surge) repair(fraction float64, bad int, times [3]float64, rest spread) {
	if fraction < Least {
		return
	}
	found, turn, next := times[0], times[1], times[2]
	takes, one := g.repairTime(fraction, bad), g.site.moveTime(g.site.DataShards+bad)
	// The loss grows with a high power of the wait, so a long turn is cut into parts.
	parts := math.Ceil(min(16*takes/(turn+takes-found), 16) + Least)
	some := make(spread, len(rest))
	for part := range int(parts) {
		at := turn + one + takes*(float64(part)+0.5)/parts
		clear(some)
		some[bad] = fraction / parts
		g.age(some, found, at)
		g.lost += some[len(some)-1]
		if at >= g.site.Tenancy.Seconds() {
			continue
		}
		repaired := 0.0
		for shards, share := range some[:len(some)-1] {
			repaired, g.written = repaired+share, g.written+share*float64(shards)
		}
		clear(some)
		some[0], g.repairs = repaired, g.repairs+repaired
		g.age(some, at, next)
		floats.Add(rest, some)
	}
}

// age applies all failures between two times.
func (g *surge) age(d spread, from, to float64) {
	s := &g.site
	to = min(to, s.Tenancy.Seconds())
	if to <= from {
		return
	}
	hazard := s.hazard(to) - s.hazard(from) + s.rotRate()*(to-from)
	if overlap := min(to, g.batchStart+s.BatchTime.Seconds()) - max(from, g.batchStart); overlap > 0 {
		hazard -= math.Log1p(-float64(s.BatchDisks)/float64(s.Disks)) * overlap / s.BatchTime.Seconds()
	}
	for ; hazard > 0; hazard-- { // in steps, so that the chance of no failure does not underflow
		d.spoil(s.shards(), min(hazard, 1))
	}
	first, _ := slices.BinarySearch(g.hostLosses, from)
	past, _ := slices.BinarySearch(g.hostLosses, to)
	for range past - first {
		d.loseHost(s.shards(), s.Hosts)
	}
}

// spoil has each sound shard fail by itself. It only adds and multiplies chances, so that tiny ones stay precise.
func (d spread) spoil(shards int, hazard float64) {
	lost, odds := len(d)-1, math.Expm1(hazard)
	for bad := lost - 1; bad >= 0; bad-- {
		if d[bad] < Least {
			continue
		}
		sound := shards - bad
		d[bad] *= math.Exp(-hazard * float64(sound))
		for more, share := 1, d[bad]; more <= sound && share > 0; more++ {
			growth := odds * float64(sound-more+1) / float64(more)
			share *= growth
			d[min(bad+more, lost)] += share
			if growth < 0.5 && (share < Least || bad+more > lost && share < 1e-6*d[lost]) {
				break
			}
		}
	}
}

// loseHost spoils the shards on one host. Placement gives each host the same number, and some hosts one more.
func (d spread) loseHost(shards, hosts int) {
	for nth := 0; nth*hosts < shards; nth++ {
		has := min(1, float64(shards-nth*hosts)/float64(hosts))
		for bad := len(d) - 2; bad >= 0; bad-- {
			hit := d[bad] * has * min(1, float64(shards-bad)/float64(shards-nth))
			d[bad], d[bad+1] = d[bad]-hit, d[bad+1]+hit
		}
	}
}

// scenariosPerTrial is how many scenarios are computed for each trial that is asked for.
const scenariosPerTrial = 16

// addCommon adds the failures with a common cause to an outcome that was computed without them.
func (s Site) addCommon(ctx context.Context, o *Outcome, trigger int, sampling Sampling) error {
	// One more defect makes about one stripe in trigger due. This is how long the repair of those takes.
	backlog := 2*s.SweepTime.Seconds() + s.Stripes()*s.moveTime(s.DataShards+trigger)/float64(trigger)
	if trigger > s.ParityShards {
		backlog = 0
	}
	count := min(scenariosPerTrial*sampling.Trials, 1<<16)
	forecasts, weights := make([]forecast, count), make([]float64, count)
	err := parallel.Try(count, runtime.GOMAXPROCS(0), func(i int) (err error) {
		sc := s.drawScenario(sim.Rand(sampling.Seed, forScenarios, i), backlog)
		weights[i] = sc.weight
		forecasts[i], err = s.surgeIn(ctx, sc, trigger)
		return err
	})
	if err != nil {
		return err
	}
	floats.Scale(float64(count)/floats.Sum(weights), weights)
	mean := func(figure func(forecast) float64) Estimate {
		values := make([]float64, count)
		for i, f := range forecasts {
			values[i] = weights[i] * figure(f)
		}
		return meanOf(values)
	}
	// The chain has more of what befalls a stripe in quiet times, such as rot and outages. So the higher of the two chances counts.
	higher := func(a, b Estimate) Estimate {
		return Estimate{min(max(a.Value, b.Value), 1), min(max(a.Low, b.Low), 1), min(max(a.High, b.High), 1)}
	}
	// A scenario that loses any stripes tends to lose thousands, so the bound is taken for each one.
	o.Loss = higher(o.StripeLoss.apply(s.anyLoss), mean(func(f forecast) float64 { return s.anyLoss(f.loss()) }))
	o.StripeLoss, o.StripeLossMethod = higher(o.StripeLoss, mean(forecast.loss)), Computed
	for epoch := range o.Forecast {
		o.Forecast[epoch] = max(o.Forecast[epoch], mean(func(f forecast) float64 { return f.lostBy[epoch] }).Value)
	}
	if trigger <= s.ParityShards {
		o.Repairs = mean(func(f forecast) float64 { return f.repairs }).times(s.Stripes())
		o.BytesRead = o.Repairs.times(float64(s.DataShards) * s.meanShard())
		o.BytesWritten = mean(func(f forecast) float64 { return f.written }).times(s.Stripes() * s.meanShard())
	}
	return nil
}
