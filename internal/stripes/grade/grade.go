// Package grade judges stripes for the catalog's census, by the state of the disks and the repair policy.
package grade

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"math"
	"slices"
	"sync"

	"nlda/internal/catalog"
	"nlda/internal/catalog/census"
	"nlda/internal/host/config"
	"nlda/internal/store"
	"nlda/internal/stripes/placement"
	"nlda/internal/stripes/stripeio"
	"nlda/lazyrepair"
)

// Policy returns the repair policy of a config.
func Policy(cfg *config.Config) (p lazyrepair.Policy) {
	if t := cfg.RepairThreshold; t != nil {
		p.Threshold = *t
	}
	return p
}

type view struct {
	disks  stripeio.Disks
	policy lazyrepair.Policy
	judge  *lazyrepair.Judge
	basis  func() census.Basis
}

// Viewer returns the function by which a census gets a view of the disks as they are.
func Viewer(stripes *stripeio.IO, policy lazyrepair.Policy) func(context.Context) (census.View, error) {
	return func(ctx context.Context) (census.View, error) {
		disks, err := stripes.Disks(ctx)
		if err != nil {
			return nil, err
		}
		return &view{disks, policy, policy.Judge(disks), sync.OnceValue(func() census.Basis { return BasisOf(disks, policy) })}, nil
	}
}

// BasisOf describes the state of the disks to a census.
func BasisOf(disks stripeio.Disks, policy lazyrepair.Policy) census.Basis {
	homes, groups := disks.Digests()
	b := census.Basis{Lost: disks.Lost()}
	lasting, passing := fmt.Appendf(homes[:], "%d %q", policy.Threshold, b.Lost), fmt.Append(groups[:], disks.Marks())
	anyGroupDown := sync.OnceValue(func() bool { return disks.Groups().OutOfReach() > 0 })
	for _, d := range disks.All() {
		lasting = append(append(append(append(lasting, d.ID...), 0), d.Host...), 0)
		passing = binary.BigEndian.AppendUint64(append(append(passing, d.Domain...), 0, byte(d.State)), math.Float64bits(d.Weight))
		if disks.InOutage(d.ID) && (d.State == store.Down || anyGroupDown()) {
			passing = append(passing, "outage"...)
		}
	}
	b.Homes, b.Lasting = digest(homes[:]), digest(lasting)
	b.All = digest(append(passing, b.Lasting[:]...))
	return b
}

// digest is never zero.
func digest(text []byte) [16]byte {
	sum := sha256.Sum256(text)
	return [16]byte(sum[:])
}

func (v *view) Basis() census.Basis { return v.basis() }

func (v *view) Grade(s *catalog.Stripe) census.Grade {
	health := v.disks.Health(s)
	losses := placement.LossesOf(health.Sound, health.Margin)
	return census.Grade{
		Defects: health.Defects, Margin: health.Margin, Due: v.judge.Of(s).Reason != "",
		DiskLosses: losses.Disks, HostLosses: losses.Hosts, DomainLosses: losses.Domains,
	}
}

// Shape leaves out the shards on disks that the store does not list, which have no host.
func (v *view) Shape(s *catalog.Stripe) census.Shape {
	parity := s.Layout().ParityShards
	shape := census.Shape{Margin: -s.DataShards, Floor: parity - v.policy.ThresholdFor(parity)}
	onDisk, onHost := make(map[store.DiskID]int, len(s.Shards)), map[string]int{}
	for _, shard := range s.Shards {
		holder := v.disks.Holder(shard)
		condition := stripeio.ConditionOn(shard, holder)
		if condition == stripeio.Defective || condition == stripeio.Unreachable && holder.Host == "" {
			continue
		} else if condition == stripeio.Unreachable {
			shape.Down++
		}
		onDisk[holder.ID]++
		onHost[holder.Host]++
		shape.Margin, shape.OnDisk, shape.OnHost = shape.Margin+1, max(shape.OnDisk, onDisk[holder.ID]), max(shape.OnHost, onHost[holder.Host])
	}
	return shape
}

// Holder leaves out a shard that is lost although its disk is not, as when Ceph has made its placement group anew.
func (v *view) Holder(shard catalog.Shard) store.DiskID {
	holder := v.disks.Holder(shard)
	if holder.State == store.Lost && !slices.Contains(v.basis().Lost, holder.ID) {
		return ""
	}
	return holder.ID
}
