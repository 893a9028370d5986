package durability

import (
	"cmp"
	"math"
	"math/rand/v2"
	"slices"

	"nlda/internal/sim"
)

// Failures says when disks die, each by itself. A new disk takes the place of a dead one at once.
type Failures struct {
	Model FailureModel
	// AnnualRate is failures for each disk and year.
	AnnualRate float64
	// Shape and Scale are those of a Weibull lifetime. Age is that of the disks when the data is written.
	Shape      float64
	Scale, Age sim.Span
	// Count is how many of the first disks are lost, one by one, at even intervals.
	Count int
}

// FailureModel says which fields of Failures apply.
type FailureModel int

// The models.
const (
	Annual FailureModel = iota
	Weibull
	Counted
)

func (f Failures) validate(disks int, tenancy sim.Span) (err error) {
	flags := "--annual-failure-rate"
	switch f.Model {
	case Annual:
		if !(f.AnnualRate >= 1e-9 && f.AnnualRate <= 1) {
			err = sim.Invalid("%s is %v: it must be from 1e-09 to 1, such as 0.02 or 2%%", flags, f.AnnualRate)
		}
	case Weibull:
		flags = "--weibull-shape, --weibull-scale and --disk-age"
		err = sim.FirstError(sim.Within("weibull-shape", f.Shape, 0.2, 10), sim.Within("weibull-scale", f.Scale, sim.Day, 290*sim.Year),
			sim.Within("disk-age", f.Age, 0, 100*sim.Year))
	case Counted:
		return sim.Within("disk-losses", f.Count, 1, disks-1)
	}
	if lives := f.weibull().hazard(tenancy.Seconds()); err == nil && (lives > mostLives || lives*float64(disks) > mostEvents) {
		return sim.Invalid("by %s, each of %d disks fails %.3g times in a --tenancy of %v: the limits are %d, and %.0f failures in all",
			flags, disks, lives, tenancy, mostLives, mostEvents)
	}
	return err
}

type weibull struct{ shape, scale, age float64 }

func (f Failures) weibull() weibull {
	if f.Model == Annual {
		return weibull{1, rateYear / f.AnnualRate, 0}
	}
	return weibull{f.Shape, f.Scale.Seconds(), f.Age.Seconds()}
}

func (w weibull) hazard(t float64) float64 {
	return math.Pow((w.age+t)/w.scale, w.shape) - math.Pow(w.age/w.scale, w.shape)
}

// when is the inverse of hazard.
func (w weibull) when(hazard float64) float64 {
	return max(0, w.scale*math.Pow(hazard+math.Pow(w.age/w.scale, w.shape), 1/w.shape)-w.age)
}

// hazard is the cumulative hazard of one of the original disks, which survives until t with a chance of exp(-hazard).
func (s Site) hazard(t float64) float64 {
	if s.Failures.Model == Counted {
		return -math.Log1p(-float64(s.Failures.Count) / float64(s.Disks) * t / s.Tenancy.Seconds())
	}
	return s.Failures.weibull().hazard(t)
}

type failure struct {
	at   float64
	disk int
}

// drawFailures draws the disk failures of one tenancy, in order of time.
func (s Site) drawFailures(rng *rand.Rand) (all []failure) {
	end := s.Tenancy.Seconds()
	if f := s.Failures; f.Model == Counted {
		for i, disk := range rng.Perm(s.Disks)[:f.Count] {
			all = append(all, failure{end * (float64(i) + 0.5) / float64(f.Count), disk})
		}
		return all
	}
	first := s.Failures.weibull()
	fresh, lasting := weibull{first.shape, first.scale, 0}, first.hazard(end)
	for disk := range s.Disks {
		if draw := rng.ExpFloat64(); draw < lasting {
			for at := first.when(draw); at < end; at += fresh.when(rng.ExpFloat64()) {
				all = append(all, failure{at, disk})
			}
		}
	}
	slices.SortFunc(all, func(a, b failure) int { return cmp.Compare(a.at, b.at) })
	return all
}
