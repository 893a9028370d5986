package durability

import (
	"context"
	"math"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mathext"
	"gonum.org/v1/gonum/stat/combin"
)

// epochs is the number of equal parts into which a forecast cuts the tenancy. Within each, disks fail at a constant rate.
const epochs = 32

// forecast is what one stripe can expect.
type forecast struct {
	lostBy           [epochs]float64 // the chance that it is lost by the end of each epoch
	repairs, written float64         // written is in shards
}

func (f forecast) loss() float64 { return f.lostBy[epochs-1] }

// chain is a Markov chain for one stripe. Its state is the number of defective shards, and the number of rotten ones, whose
// damage nobody has found yet. When the defects reach the trigger, the stripe waits for repair. The chance that it is lost
// during that wait is applied at once, from the histogram of waits.
//
// The chain is solved by uniformization, which only adds and multiplies chances, so that a chance of 1e-100 is as precise
// as a large one. A general matrix exponential would lose it in the rounding of the large chances.
type chain struct {
	site    Site
	trigger int
	width   int // states in a row; a row has one number of defects, and row number trigger waits for repair

	// These are the rates of each event in one step, for a shard or for the stripe.
	fail, rot, scrub, read, served float64
	// stillWaiting is the fraction of the stripes that become due and are not repaired within the same step.
	stillWaiting float64
	// lossInWait is the chance of loss during the wait for repair, by the number of bad shards when the wait starts.
	lossInWait []float64
}

// state has the chance of each state, and after them the chance of loss and the expected repairs.
type state []float64

func (s state) lost() *float64    { return &s[len(s)-2] }
func (s state) repairs() *float64 { return &s[len(s)-1] }

// unrepaired is the chance that a stripe which nobody repairs is lost by some time.
func (s Site) unrepaired(t float64) float64 {
	return max(atLeast(s.ParityShards+1, s.shards(), -math.Expm1(-s.hazard(t)-s.rotRate()*t)), Least)
}

// forecast computes the forecast for a stripe that becomes due when it has trigger defects.
func (s Site) forecast(ctx context.Context, trigger int, w *waits) (f forecast, err error) {
	c := &chain{site: s, trigger: trigger, width: 1}
	scrubRate, meanWait := 0.0, 0.0
	if s.SectorErrors > 0 {
		c.width += s.ParityShards
		if s.ScrubInterval > 0 {
			scrubRate = 2 / s.ScrubInterval.Seconds() // rot is found after half an interval, on average
		}
	}
	for seconds, chance := range w.all {
		meanWait += seconds * chance
	}
	size := (trigger+1)*c.width + 2
	now, term, next := make(state, size), make(state, size), make(state, size)
	now[0] = 1
	length := s.Tenancy.Seconds() / epochs
	for epoch := range epochs {
		start := float64(epoch) * length
		failRate, readRate := (s.hazard(start+length)-s.hazard(start))/length, s.ReadRate/rateYear
		spoilRate := failRate + s.rotRate()
		c.lossInWait = s.lossWhileWaiting(trigger, w, meanWait, spoilRate, s.Tenancy.Seconds()-start)
		// The steps are so short that the series can be cut off, even for a stripe that loses all its parity in one epoch.
		steps := max(math.Ceil(length*(float64(s.shards())*spoilRate+scrubRate+readRate)), float64(2+s.ParityShards/8))
		step := length / steps
		c.fail, c.rot, c.scrub, c.read = failRate*step, s.rotRate()*step, scrubRate*step, readRate*step
		c.served, c.stillWaiting = min(1, step/meanWait), min(1, meanWait/step)
		before := *now.repairs()
		for range int(steps) {
			if err := ctx.Err(); err != nil {
				return f, err
			}
			c.step(now, term, next)
		}
		// With long waits the chain overestimates the loss, so cap it at the loss without any repair.
		f.lostBy[epoch] = min(max(*now.lost(), Least), s.unrepaired(start+length))
		meanwhile := float64(s.shards()-trigger) * -math.Expm1(-spoilRate*meanWait)
		f.written += (*now.repairs() - before) * min(float64(trigger)+meanwhile, float64(s.ParityShards))
	}
	f.repairs = *now.repairs()
	return f, nil
}

// pace returns an upper bound on the rate at which any state is left.
func (c *chain) pace() float64 {
	return float64(c.site.shards())*(c.fail+c.rot) + c.scrub + c.read + c.served
}

// step advances the state now by one time step. It sums over the number of jumps, which has a Poisson distribution. term
// and next are scratch space.
func (c *chain) step(now, term, next state) {
	const mostJumps = 16
	pace := c.pace()
	copy(term, now)
	weight := math.Exp(-pace)
	floats.Scale(weight, now)
	for jumps := 1.0; jumps <= mostJumps; jumps++ {
		c.jump(term, next, pace)
		term, next, weight = next, term, weight*pace/jumps
		floats.AddScaled(now, weight, term)
	}
}

func (c *chain) jump(from, to state, pace float64) {
	clear(to)
	*to.lost(), *to.repairs() = *from.lost(), *from.repairs()
	for i, chance := range from[:len(from)-2] {
		if chance < Least/1e4 {
			continue
		}
		defects, rotten := i/c.width, i%c.width
		unit, staying := chance/pace, pace
		move := func(rate float64, defects, rotten int) {
			if rate > 0 {
				staying -= rate
				c.enter(to, unit*rate, defects, rotten)
			}
		}
		// Rotten shards stay rotten after a read or a repair, as real ones do among the parity shards that neither reads.
		move(c.read, 0, rotten)
		if defects == c.trigger {
			move(c.served, 0, rotten)
			*to.repairs() += unit * c.served
		} else {
			sound := float64(c.site.shards() - defects - rotten)
			move(sound*c.fail, defects+1, rotten)
			move(sound*c.rot, defects, rotten+1)
			move(float64(rotten)*c.fail, defects+1, rotten-1)
			move(c.scrub, defects+rotten, 0)
		}
		to[i] += unit * max(staying, 0)
	}
}

func (c *chain) enter(to state, chance float64, defects, rotten int) {
	switch bad := defects + rotten; {
	case bad > c.site.ParityShards:
		*to.lost() += chance
	case defects < c.trigger:
		to[defects*c.width+rotten] += chance
	default:
		*to.lost() += chance * c.lossInWait[bad]
		chance *= 1 - c.lossInWait[bad]
		to[c.trigger*c.width+rotten] += chance * c.stillWaiting
		to[rotten] += chance * (1 - c.stillWaiting)
		*to.repairs() += chance * (1 - c.stillWaiting)
	}
}

// lossWhileWaiting returns the chance that a stripe is lost while it waits for repair, by its number of bad shards. Waits
// are cut off at left, the time that remains of the tenancy.
func (s Site) lossWhileWaiting(trigger int, w *waits, meanWait, spoilRate, left float64) []float64 {
	exposed := s.shards() - trigger
	more := make([]float64, exposed+1) // more[n] is the chance of n more bad shards
	ways := make([]float64, exposed+1)
	for n := range ways {
		ways[n] = combin.LogGeneralizedBinomial(float64(exposed), float64(n))
	}
	for seconds, chance := range w.all {
		hazard := max(spoilRate*min(seconds, left), Least)
		logSpoilt := math.Log(-math.Expm1(-hazard))
		for n := range more {
			more[n] += chance * math.Exp(ways[n]+float64(n)*logSpoilt-float64(exposed-n)*hazard)
		}
	}

	// When the stripe's turn comes, hosts with shards that the repair needs may be down. The stripe then waits for those
	// hosts, and for another turn.
	hosts := min(s.Hosts, s.shards())
	perHost := (s.shards() + hosts - 1) / hosts
	atTurn := make([]float64, s.ParityShards+1)
	for bad := trigger; bad <= s.ParityShards; bad++ {
		spare := s.ParityShards - bad
		blocked := atLeast(spare/perHost+1, hosts, s.downShare())
		delay := min((s.OutageTime.Seconds()+meanWait)/(1-blocked), left)
		atTurn[bad] = blocked * atLeast(spare+1, s.shards()-bad, -math.Expm1(-spoilRate*delay))
	}

	lost := make([]float64, s.ParityShards+1)
	for bad := trigger; bad <= s.ParityShards; bad++ {
		spare := s.ParityShards - bad
		lost[bad] = min(1, floats.Dot(more[:spare+1], atTurn[bad:])+floats.Sum(more[spare+1:]))
	}
	return lost
}

// atLeast returns the chance of at least k successes in n tries of chance p. It stays precise where subtracting the lower
// tail from 1 would round to zero.
func atLeast(k, n int, p float64) float64 {
	if k > n {
		return 0
	}
	return mathext.RegIncBeta(float64(k), float64(n-k+1), p)
}
