// Package lazyrepair decides when a stripe is worth repairing, and repairs it. A [Policy] says which stripes are due. A
// [Coordinator] repairs those, a [Healer] repairs stripes that were read anyway, and a [Scrubber] finds defects.
//
// Other programs can use [Policy.ThresholdFor] and [Reason] directly. They repair and scrub through package fta, with
// Archive.Repair and Archive.Scrub.
package lazyrepair

import (
	"math/rand/v2"
	"slices"

	"nlda/internal/catalog"
	"nlda/internal/store"
	"nlda/internal/stripes/placement"
	"nlda/internal/stripes/stripeio"
)

// Policy says which stripes are due for repair.
type Policy struct {
	// Threshold is the number of defects that makes a stripe due. Zero means three quarters of its parity shards, rounded up.
	Threshold int
	// All makes a stripe due if it has any defect.
	All bool
	// OnlyDrain limits repairs to the stripes that have a shard on a draining disk.
	OnlyDrain bool
}

// ThresholdFor returns the threshold of stripes with the given number of parity shards. It is never more than that number.
func (p Policy) ThresholdFor(parity int) int {
	if p.Threshold == 0 {
		return (3*parity + 3) / 4
	}
	return min(p.Threshold, parity)
}

// Reason says why a stripe is due.
type Reason string

// The reasons. Later releases may add some.
const (
	AtThreshold Reason = "threshold" // its defects have reached the threshold
	AtRisk      Reason = "risk"      // its defective plus unreachable shards reach the threshold, or one more failure would make it unreadable
	AnyDefect   Reason = "defects"   // it has a defect, and Policy.All is set
	Draining    Reason = "drain"     // it has a shard on a draining disk
	Drifted     Reason = "drift"     // a disk, host or domain has more of its shards than the placement rule allows
)

// Verdict says whether a stripe is due for repair, and what the repair would do.
type Verdict struct {
	Reason          Reason // empty if it is not due
	Defects, Margin int
	// Rebuild has the indexes of the shards to reconstruct from the others, and Move of those that can be copied to another disk.
	Rebuild, Move []int
}

// survey is what a Judge needs to know about the disks, which may be real or simulated.
type survey interface {
	All() []store.Disk
	Holder(catalog.Shard) store.Disk
	Draining(store.DiskID) bool
}

// outages is a survey that knows of planned outages.
type outages interface{ InOutage(store.DiskID) bool }

// Judge applies a policy to stripes, with the disks as they are at one moment. It is not safe for concurrent use.
type Judge struct {
	policy Policy
	disks  survey
	rng    *rand.Rand
	// rules caches the placement rule by the number of shards in a stripe.
	rules map[int]placement.Rule
	// best caches the losses that a stripe would survive if it were spread over the disks that are up, by its numbers of shards
	// and of parity shards.
	best map[[2]int]placement.Losses

	sound, placed []store.Disk
}

// Judge returns a judge that applies the policy with the disks in the given state.
//
// Deprecated: It depends on internal types. Use fta.Archive.Repair with DryRun to learn which stripes are due.
func (p Policy) Judge(disks survey) *Judge {
	return &Judge{policy: p, disks: disks, rng: rand.New(rand.NewPCG(0, 0)), rules: map[int]placement.Rule{}, best: map[[2]int]placement.Losses{}}
}

// Of judges a stripe from its record. It reads no shard.
//
// Deprecated: It depends on internal types. Use fta.Archive.Repair with DryRun to learn which stripes are due.
func (j *Judge) Of(record *catalog.Stripe) Verdict {
	// Shards on disks in a planned outage count as sound, unless the margin without them is critical.
	v, parity := j.judge(record, nil), record.Layout().ParityShards
	if planned, known := j.disks.(outages); known && v.Reason != "" && v.Margin >= max(1, parity-j.policy.ThresholdFor(parity)) {
		return j.judge(record, planned)
	}
	return v
}

func (j *Judge) judge(record *catalog.Stripe, planned outages) (v Verdict) {
	away := 0
	// Of the shards on draining disks, draining has those that can be copied, and stranded those that must be rebuilt.
	var defective, down, draining, stranded, staying []int
	j.sound, j.placed = j.sound[:0], j.placed[:0]
	for index, shard := range record.Shards {
		holder := j.disks.Holder(shard)
		condition, leaving := stripeio.ConditionOn(shard, holder), holder.State != store.Lost && j.disks.Draining(holder.ID)
		switch {
		case condition == stripeio.Sound:
			j.sound = append(j.sound, holder)
		case condition == stripeio.Defective:
			defective = append(defective, index)
		case planned != nil && planned.InOutage(holder.ID) && (!leaving || !j.policy.OnlyDrain): // a drain cannot end without it
			away, j.sound = away+1, append(j.sound, holder)
			continue
		default:
			down = append(down, index)
		}
		switch {
		case leaving && condition == stripeio.Sound:
			draining = append(draining, index)
		case leaving:
			stranded = append(stranded, index)
		case condition == stripeio.Sound:
			staying, j.placed = append(staying, index), append(j.placed, holder)
		}
	}
	parity := record.Layout().ParityShards
	v = Verdict{Defects: len(defective), Margin: len(j.sound) - away - record.DataShards, Move: draining}
	threshold, bad := j.policy.ThresholdFor(parity), slices.Concat(defective, down)
	switch {
	case j.policy.OnlyDrain && len(draining)+len(stranded) == 0:
		return Verdict{Defects: v.Defects, Margin: v.Margin}
	case len(defective) >= threshold:
		v.Reason, v.Rebuild = AtThreshold, defective
	case len(bad) >= threshold || len(bad) > 0 && j.oneLossFromUnreadable(record, v.Margin+away):
		v.Reason, v.Rebuild = AtRisk, bad
	case j.policy.All && len(defective) > 0:
		v.Reason, v.Rebuild = AnyDefect, defective
	case len(stranded) > 0:
		v.Reason, v.Rebuild = Draining, defective
	case len(draining) > 0:
		v.Reason = Draining
	}
	if v.Rebuild != nil || len(stranded) > 0 {
		// Rebuild the unreachable shards too if they alone would make the stripe due again at once.
		if len(down) >= threshold {
			v.Rebuild = bad
		}
		v.Rebuild = slices.Compact(slices.Sorted(slices.Values(slices.Concat(v.Rebuild, stranded))))
	}
	for _, i := range j.drifted(len(record.Shards)) {
		v.Move = append(v.Move, staying[i])
		if v.Reason == "" {
			v.Reason = Drifted
		}
	}
	return v
}

// oneLossFromUnreadable reports whether the loss of one disk, host or domain would make a stripe unreadable, and a repair would
// change that by spreading sound shards over the disks that are up.
func (j *Judge) oneLossFromUnreadable(record *catalog.Stripe, margin int) bool {
	shape := [2]int{len(record.Shards), record.Layout().ParityShards}
	best, known := j.best[shape]
	if !known {
		all := j.disks.All()
		best = placement.LossesOf(placement.Resolve(all, placement.Choose(j.rng, all, nil, shape[0])), shape[1])
		j.best[shape] = best
	}
	now := placement.LossesOf(j.sound, margin)
	return now.Disks == 0 && best.Disks > 0 || now.Hosts == 0 && best.Hosts > 0 || now.Domains == 0 && best.Domains > 0
}

// drifted returns the indexes in j.placed of the shards that break the placement rule. It returns only as many as could move to
// disks that are up and keep the rule.
func (j *Judge) drifted(shards int) []int {
	all := j.disks.All()
	rule, known := j.rules[shards]
	if !known {
		rule = placement.RuleFor(all, shards)
		j.rules[shards] = rule
	}
	excess := rule.Excess(j.placed)
	if len(excess) == 0 {
		return nil
	}
	var kept []store.Disk
	for i, d := range j.placed {
		if !slices.Contains(excess, i) {
			kept = append(kept, d)
		}
	}
	chosen := placement.Resolve(all, placement.Choose(j.rng, all, placement.IDs(kept), len(excess)))
	return excess[:len(chosen)-len(rule.Excess(slices.Concat(kept, chosen)))]
}
