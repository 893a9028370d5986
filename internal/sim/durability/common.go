package durability

import (
	"math"
	"math/rand/v2"

	"nlda/internal/sim"
)

// Common has the failures with a common cause, which come on top of the independent ones. The zero value has none.
type Common struct {
	// BatchDisks random disks all die within BatchTime, which starts at a random moment of the tenancy.
	BatchDisks int
	BatchTime  sim.Span
	// HostLossRate is how often in a year each host loses all its disks at once.
	HostLossRate float64
}

func (c Common) hasAny() bool { return c.BatchDisks > 0 || c.HostLossRate > 0 }

func (s Site) validateCommon() error {
	const mostHostLosses = 1000
	err := sim.FirstError(sim.Within("bad-batch", s.BatchDisks, 0, s.Disks-1), sim.Within("host-loss-rate", s.HostLossRate, 0, 1),
		sim.Within("declare-delay", s.DeclareDelay, 0, 10*sim.Year))
	switch losses := s.hostLossRate() * s.Tenancy.Seconds(); {
	case err != nil:
		return err
	case losses > mostHostLosses || losses*float64(s.Disks/s.Hosts) > mostEvents:
		return sim.Invalid("--host-loss-rate %v loses %.0f hosts in a --tenancy of %v: the limits are %d, and %.0f disks", s.HostLossRate, losses, s.Tenancy, mostHostLosses, mostEvents)
	case s.BatchDisks > 0:
		return sim.Within("bad-batch-time", s.BatchTime, sim.Second, s.Tenancy)
	}
	return nil
}

// hostLossRate is for all hosts together.
func (s Site) hostLossRate() float64 { return s.HostLossRate / rateYear * float64(s.Hosts) }

// scenario says when the failures with a common cause come in one tenancy.
type scenario struct {
	batchStart float64
	hostLosses []float64 // in order
	// weight is how much likelier it is than the way in which it was drawn has made it.
	weight float64
}

// drawScenario draws a scenario. Data is lost when several hosts are lost within one backlog of repairs, which is too rare to be met by
// chance. So unless near is 0, it often has a host follow the last one after about that time, and lowers the weight to make up for it.
func (s Site) drawScenario(rng *rand.Rand, near float64) scenario {
	sc := scenario{batchStart: rng.Float64() * (s.Tenancy - s.BatchTime).Seconds(), weight: 1}
	rate, end := s.hostLossRate(), s.Tenancy.Seconds()
	// These are the chances that a run of near losses starts after a loss, and that it goes on.
	starts, goesOn, nearRate := min(0.4, 1/(rate*end)), 0.6, 1/near
	if near == 0 || nearRate < rate {
		starts, goesOn, nearRate = 0, 0, rate
	}
	for at, bias := 0.0, 0.0; rate > 0; {
		gap, hurried := rng.ExpFloat64()/rate, rng.Float64() < bias
		if hurried {
			gap *= rate / nearRate
		}
		if at+gap >= end {
			sc.weight /= 1 - bias + bias*math.Exp((rate-nearRate)*(end-at))
			break
		}
		sc.weight /= 1 - bias + bias*nearRate/rate*math.Exp((rate-nearRate)*gap)
		at, bias = at+gap, starts
		if gap < 3*near && len(sc.hostLosses) > 0 {
			bias = goesOn
		}
		sc.hostLosses = append(sc.hostLosses, at)
	}
	return sc
}

// drawCommonFailures draws the disks that die of a common cause in one tenancy.
func (s Site) drawCommonFailures(rng *rand.Rand) (all []failure) {
	if !s.hasAny() {
		return nil
	}
	sc := s.drawScenario(rng, 0)
	for _, disk := range rng.Perm(s.Disks)[:s.BatchDisks] {
		all = append(all, failure{sc.batchStart + rng.Float64()*s.BatchTime.Seconds(), disk})
	}
	for _, at := range sc.hostLosses {
		for disk := rng.IntN(s.Hosts); disk < s.Disks; disk += s.Hosts {
			all = append(all, failure{at, disk})
		}
	}
	return all
}
