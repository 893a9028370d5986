package durability

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"sort"

	"nlda/internal/host/config"
	"nlda/internal/sim"
	"nlda/internal/stripes/placement"
	"nlda/stripe"
)

// Goal is what a plan must achieve.
type Goal struct {
	// Loss is the highest chance of losing any data in a tenancy.
	Loss float64
	// HostLosses is how many hosts a sound stripe must be able to lose.
	HostLosses int
	MaxShards  int
	// Bandwidth is the data to put or get in a second. FTABandwidth is the shard bytes that one mover transfers in a
	// second.
	Bandwidth, FTABandwidth config.Size
	Seed                    uint64
}

// Option is a geometry that meets a goal, at the highest threshold that does.
type Option struct {
	DataShards, ParityShards, Threshold int
	Capacity                            float64
	// Loss bounds the chance of losing any data, at the high end of its interval.
	Loss float64
	// RepairBytes are read and written in a tenancy.
	RepairBytes float64
	HostLosses  int
	FTAs        int64
}

// Plan returns the option with the least parity for its data, and after it some with more parity and less repair.
// It assumes that the disks are full, and ignores the site's own numbers of shards and its threshold.
func Plan(ctx context.Context, site Site, goal Goal) ([]Option, error) {
	site.DataShards, site.ParityShards, site.Threshold, site.Data = 1, 1, 0, 0
	err := sim.FirstError(site.validate(), sim.Within("target", goal.Loss, 1e-30, 0.5), sim.Within("host-losses", goal.HostLosses, 0, site.Hosts-1),
		sim.Within("max-shards", goal.MaxShards, 2, stripe.MaxShards),
		sim.Within("bandwidth", goal.Bandwidth, 1, 1<<50), sim.Within("fta-bandwidth", goal.FTABandwidth, 1<<20, 1<<50))
	if err != nil {
		return nil, err
	}
	p := &planner{ctx: ctx, site: site, goal: goal, width: min(goal.MaxShards, site.Disks), histories: site.drawHistories(goal.Seed), tried: map[[2]int]*Option{}}
	if p.widest(p.width-1) == 0 {
		return nil, sim.Invalid("--host-losses %d takes a stripe of more than --max-shards %d", goal.HostLosses, goal.MaxShards)
	}
	best := p.cheapest()
	if best == nil {
		return nil, cmp.Or(p.err, fmt.Errorf("no stripe of up to %d shards meets a --target of %v: it needs more --repair-bandwidth, "+
			"a shorter --sweep-time or more --max-shards", p.width, goal.Loss))
	}
	options := []Option{*best}
	for more := 1; more <= 16 && best.ParityShards+more < p.width; more *= 2 {
		if o := p.try(p.widest(best.ParityShards+more), best.ParityShards+more); o != nil && o.RepairBytes < options[len(options)-1].RepairBytes {
			options = append(options, *o)
		}
	}
	return options, p.err
}

type planner struct {
	ctx       context.Context
	site      Site
	goal      Goal
	width     int
	histories []history
	tried     map[[2]int]*Option
	err       error // the first error; once it is set, no option meets the goal
}

// widest returns the most data shards that a stripe with the given parity can have within the goal's limits, or 0.
func (p *planner) widest(parity int) int {
	return sort.Search(p.width-parity, func(data int) bool {
		return placement.Best(p.site.Hosts, data+1+parity, parity) < p.goal.HostLosses
	})
}

// cheapest returns the option that meets the goal with the least parity for its data, or nil. It assumes that more parity
// or less data never makes a stripe less safe.
func (p *planner) cheapest() (best *Option) {
	// Doubling first keeps the search away from much parity, which is slow to forecast.
	fits := func(parity int) bool { return p.try(p.widest(parity), parity) != nil }
	most := 1
	for ; !fits(most); most = min(2*most, p.width-1) {
		if most == p.width-1 {
			return nil
		}
	}
	first := 1 + most/2 + sort.Search(most-most/2-1, func(i int) bool { return fits(1 + most/2 + i) })
	best = p.try(p.widest(first), first)

	// improve looks for a cheaper option with the given parity. It returns false if such a stripe could be cheaper than the
	// best so far, but is not safe enough.
	improve := func(parity int) bool {
		least, most := parity*best.DataShards/best.ParityShards+1, p.widest(parity)
		if least > most {
			return true
		}
		if p.try(least, parity) == nil {
			return false
		}
		best = p.try(least+sort.Search(most-least, func(i int) bool { return p.try(least+i+1, parity) == nil }), parity)
		return true
	}
	// With few hosts, more parity can allow a stripe that is so much wider that it is cheaper. A narrower stripe with less
	// parity can be cheaper too.
	for parity := first + 1; parity < p.width; parity++ {
		improve(parity)
	}
	for parity := first - 1; parity > 0 && improve(parity); {
		parity--
	}
	return best
}

// try returns a geometry's option at the highest threshold that meets the goal, or nil if no threshold does.
func (p *planner) try(data, parity int) *Option {
	option, known := p.tried[[2]int{data, parity}]
	if known || data == 0 {
		return option
	}
	site := p.site
	site.DataShards, site.ParityShards, site.Threshold = data, parity, parity
	// The lowest threshold need not be the safest, since it lengthens the queue. So this goes down from the highest that
	// the hosts allow, in strides, and then back up.
	top, stride := site.triggers(Lazy).latest, 1+parity/12
	for threshold := top; option == nil && threshold > 1-stride && p.err == nil; threshold -= stride {
		option = p.at(site, max(threshold, 1))
	}
	for option != nil && option.Threshold < top && stride > 1 {
		higher := p.at(site, option.Threshold+1)
		if higher == nil {
			break
		}
		option = higher
	}
	p.tried[[2]int{data, parity}] = option
	return option
}

func (p *planner) at(site Site, threshold int) *Option {
	// Computing the confidence interval doubles the time, so it is done only if the estimate itself meets the goal.
	f, err := site.expect(p.ctx, threshold, p.histories)
	p.err = cmp.Or(p.err, err)
	if p.err != nil || site.anyLoss(f.loss()) > p.goal.Loss {
		return nil
	}
	o, err := site.compute(p.ctx, threshold, p.histories)
	loss := site.anyLoss(o.StripeLoss.High)
	p.err = err
	if err != nil || loss > p.goal.Loss {
		return nil
	}
	// Repair runs on the movers too, and at times uses all the bandwidth that it is given.
	traffic := float64(p.goal.Bandwidth)*float64(site.shards())/float64(site.DataShards) + float64(site.RepairBandwidth)
	return &Option{
		DataShards: site.DataShards, ParityShards: site.ParityShards, Threshold: threshold,
		Capacity: site.Capacity(), Loss: loss,
		RepairBytes: o.BytesRead.Value + o.BytesWritten.Value,
		HostLosses:  placement.Best(site.Hosts, site.shards(), site.ParityShards),
		FTAs:        int64(math.Ceil(traffic / float64(p.goal.FTABandwidth))),
	}
}
