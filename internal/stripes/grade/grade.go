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
	disks stripeio.Disks
	judge *lazyrepair.Judge
	basis func() census.Basis
}

// Viewer returns the function by which a census gets a view of the disks as they are.
func Viewer(stripes *stripeio.IO, policy lazyrepair.Policy) func(context.Context) (census.View, error) {
	return func(ctx context.Context) (census.View, error) {
		disks, err := stripes.Disks(ctx)
		if err != nil {
			return nil, err
		}
		return &view{disks, policy.Judge(disks), sync.OnceValue(func() census.Basis { return basisOf(disks, policy) })}, nil
	}
}

func basisOf(disks stripeio.Disks, policy lazyrepair.Policy) census.Basis {
	homes, groups := disks.Digests()
	b, text := census.Basis{Lost: disks.Lost()}, fmt.Appendf(groups[:], "%d %v", policy.Threshold, disks.Marks())
	for _, d := range disks.All() {
		text = append(append(append(append(text, d.ID...), 0), d.Host...), 0)
		text = binary.BigEndian.AppendUint64(append(append(text, d.Domain...), 0, byte(d.State)), math.Float64bits(d.Weight))
	}
	all, where := sha256.Sum256(text), sha256.Sum256(homes[:]) // neither may be zero
	b.All, b.Homes = [16]byte(all[:]), [16]byte(where[:])
	return b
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

// Holder leaves out a shard that is lost although its disk is not, as when Ceph has made its placement group anew.
func (v *view) Holder(shard catalog.Shard) store.DiskID {
	holder := v.disks.Holder(shard)
	if holder.State == store.Lost && !slices.Contains(v.basis().Lost, holder.ID) {
		return ""
	}
	return holder.ID
}
