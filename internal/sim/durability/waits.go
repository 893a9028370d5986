package durability

import (
	"cmp"
	"math"
	"math/rand/v2"
	"slices"

	"gonum.org/v1/gonum/floats"

	"nlda/internal/sim"
)

// waits is a histogram of how long stripes wait, from being due to being repaired.
type waits struct {
	// The bins begin at a second, and are so narrow that even a high power of the wait changes little within one.
	share, seconds [32 * binsPerOctave]float64 // seconds is weighted by share
}

const binsPerOctave = 16

// addRange adds stripes whose waits are spread evenly over a range.
func (w *waits) addRange(rng *rand.Rand, share, from, to float64) {
	const points = 4
	offset := rng.Float64()
	for i := range points {
		seconds := from + (to-from)*(float64(i)+offset)/points
		bin := min(int(binsPerOctave*math.Log2(max(seconds, 1))), len(w.share)-1)
		w.share[bin] += share / points
		w.seconds[bin] += share / points * seconds
	}
}

// all yields each wait with its chance.
func (w *waits) all(yield func(seconds, chance float64) bool) {
	total := floats.Sum(w.share[:])
	for bin, share := range w.share {
		if share > 0 && !yield(w.seconds[bin]/share, share/total) {
			return
		}
	}
}

// damage is a moment at which each shard becomes defective with some chance.
type damage struct{ at, chance float64 }

// history lists the damage in each of several tenancies. The spread between independent histories shows how far the waits
// that are computed from them can be trusted.
type history [][]damage

func (s Site) drawHistories(seed uint64) []history {
	const histories, failuresInEach, rotTicks = 8, 2000, 32
	end := s.Tenancy.Seconds()
	tenancies := int(min(math.Ceil(failuresInEach/(s.hazard(end)*float64(s.Disks))), 64))
	all := make([]history, histories)
	for i := range all {
		rng := sim.Rand(seed, forWaits, i)
		for range tenancies {
			var damages []damage
			for _, f := range s.drawFailures(rng) {
				damages = append(damages, damage{f.at, 1 / float64(s.Disks)})
			}
			for tick := 0; tick < rotTicks && s.SectorErrors > 0; tick++ {
				damages = append(damages, damage{end * (float64(tick) + rng.Float64()) / rotTicks, -math.Expm1(-s.rotRate() * end / rotTicks)})
			}
			slices.SortFunc(damages, func(a, b damage) int { return cmp.Compare(a.at, b.at) })
			all[i] = append(all[i], damages)
		}
	}
	return all
}

// waitsIn returns how long stripes wait for repair in a history. It follows fractions of all the site's stripes rather than
// single stripes, so the queue is as long as the real one, and a fraction can be arbitrarily small.
func (s Site) waitsIn(h history, trigger int) *waits {
	w, rng := new(waits), sim.Rand(0, forWaits, -1)
	sweep, one := s.SweepTime.Seconds(), s.moveTime(s.DataShards+trigger)
	for _, damages := range h {
		c := population{site: s, waits: w, rng: rng, below: make([]float64, trigger), sweep: sweep, one: one, all: one * s.Stripes()}
		c.below[0] = 1
		for _, b := range damages {
			c.advance(b.at)
			c.apply(b)
		}
		c.advance(c.nextSweep) // for the waits of those that are still due
	}
	// Give a tiny weight to the wait of a stripe that finds the coordinator idle. It decides the result if no stripe became
	// due.
	for range 16 {
		w.addRange(rng, Least, sweep+one, 2*sweep+one)
	}
	return w
}

// population holds the fraction of all stripes that is in each state.
type population struct {
	site  Site
	waits *waits
	rng   *rand.Rand
	// These are the times that a sweep takes, the repair of one stripe, and the repair of all stripes.
	sweep, one, all float64

	now   float64
	below []float64 // the stripes that are not due, by their number of defects
	due   []damage  // the due stripes that no sweep has seen yet, as the fraction that became due at each moment
	// The fraction queued is repaired at an even pace, from start until nextSweep.
	queued, start, nextSweep float64
}

func (c *population) advance(to float64) {
	if c.nextSweep <= to && len(c.due) > 0 {
		c.below[0] += c.queued
		c.queued = 0
		for _, d := range c.due {
			c.queued += d.chance
		}
		c.start = c.nextSweep + c.sweep
		c.nextSweep = c.start + c.queued*c.all
		for _, d := range c.due {
			c.waits.addRange(c.rng, d.chance, c.start+c.one-d.at, c.nextSweep+c.one-d.at)
		}
		c.due = c.due[:0]
	}
	done := c.queued
	if c.nextSweep > to {
		done *= max(0, to-c.start) / max(c.nextSweep-c.start, math.SmallestNonzeroFloat64)
	} else {
		c.nextSweep += math.Ceil((to-c.nextSweep)/c.sweep) * c.sweep
	}
	c.below[0], c.queued, c.start = c.below[0]+done, c.queued-done, max(c.start, to)

	read := -math.Expm1(-c.site.ReadRate / rateYear * (to - c.now))
	for defects := 1; defects < len(c.below); defects++ {
		c.below[0] += read * c.below[defects]
		c.below[defects] *= 1 - read
	}
	c.now = to
}

func (c *population) apply(b damage) {
	rising := 0.0
	for defects, share := range c.below {
		hit := share * min(1, b.chance*float64(c.site.shards()-defects))
		c.below[defects], rising = share-hit+rising, hit
	}
	if rising > 0 {
		c.due = append(c.due, damage{b.at, rising})
	}
}
