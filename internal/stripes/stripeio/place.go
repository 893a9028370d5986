package stripeio

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"slices"

	"nlda/internal/base/fault"
	"nlda/internal/catalog"
	"nlda/internal/store"
	"nlda/internal/stripes/placement"
)

// writePlan is a writer's next round of writes.
type writePlan struct {
	pending  []int // shards that have been given a disk
	spare    int   // good disks that have no shard of the stripe
	warnings []error
}

// place gives a disk to each shard that is not yet written, or whose disk has failed since.
func (w *writer) place(ctx context.Context) (p writePlan, err error) {
	survey, err := w.Disks(ctx)
	if err != nil {
		return p, err
	}
	var held []store.DiskID
	var unplaced []int
	for index, shard := range w.record.Shards {
		if holder := survey.Holder(shard); w.written.Has(index) && holder.State == store.Up && !survey.Draining(holder.ID) {
			held = append(held, holder.ID)
		} else {
			w.mayHaveStrays = w.mayHaveStrays || w.written.Has(index)
			w.written.Remove(index)
			unplaced = append(unplaced, index)
		}
	}
	disks := slices.DeleteFunc(slices.Clone(survey.All()), func(d store.Disk) bool { return d.Weight <= 0 })
	if len(disks) == 0 {
		return p, fault.Errorf(fault.Invalid, "no disk has a weight above zero")
	}
	out, cause := w.excludeFailed(disks)
	free := w.excludeSlow(disks, held, len(unplaced))
	p.spare = max(0, free-len(unplaced))

	shards, parity, missing := len(w.record.Shards), w.record.Layout().ParityShards, 0
	apart := w.MaxMissing != nil && len(disks) >= shards
	if apart {
		missing = max(0, len(unplaced)-free)
	}
	p.pending = unplaced[:len(unplaced)-missing] // leave out the last shards, which are parity, rather than data
	chosen := placement.Choose(newRand(), disks, held, len(p.pending))

	// A stripe with several shards on one disk must still survive half as many disk losses as it would with all disks up.
	best, survives := placement.Best(len(disks), shards, parity), placement.Survives(slices.Concat(held, chosen), parity-missing)
	switch {
	case len(chosen) < len(p.pending), !apart && 2*survives < best, missing > 0 && (missing > *w.MaxMissing || errors.Is(cause, store.ErrFull)):
		return p, fmt.Errorf("%d of %d disks cannot be written, too many to store data safely: %w", out, len(disks), cause)
	case survives < best:
		p.warnings = append(p.warnings, fmt.Errorf("%d of %d disks cannot be written, so new data survives %d more disk losses rather than %d",
			out, len(disks), survives, best))
	}
	for i, index := range unplaced {
		shard := catalog.Shard{Defective: i >= len(chosen)}
		if !shard.Defective {
			shard.Disk = chosen[i]
			if w.recordSaved { // the first write may still reach its disk, so this copy needs another name
				shard.Copy = newCopy()
			}
		}
		w.record.Shards[index] = shard
	}
	return p, nil
}

// excludeFailed marks as down the disks that have refused a write recently. It returns how many disks cannot be written in all,
// and the reason for one of them.
func (w *writer) excludeFailed(disks []store.Disk) (out int, cause error) {
	for i := range disks {
		d := &disks[i]
		why := w.refused[d.ID]
		if why == nil {
			why = w.refusals.get(d.ID)
		}
		switch {
		case why != nil:
			d.State = store.Down
		case d.State != store.Up:
			why = fmt.Errorf("%w: %s", store.ErrDiskDown, d.Reason)
		default:
			continue
		}
		out++
		// Prefer to report a full disk, since waiting will not help with that.
		if cause == nil || errors.Is(why, store.ErrFull) {
			cause = fmt.Errorf("disk %s: %w", d.ID, why)
		}
	}
	switch {
	case cause == nil:
		return 0, fault.Errorf(fault.Unavailable, "shards moved while they were being written")
	case errors.Is(cause, store.ErrFull):
		return out, cause
	case errors.Is(cause, fs.ErrPermission):
		return out, fault.Mark(fault.Denied, cause)
	}
	return out, fault.Mark(fault.Unavailable, cause)
}

// excludeSlow marks as down the disks that have been slow recently, as long as a disk is left for each of the needed shards. It
// returns how many disks are then up and hold no shard of the stripe.
func (w *writer) excludeSlow(disks []store.Disk, held []store.DiskID, needed int) (free int) {
	var slow []*store.Disk
	for i := range disks {
		if d := &disks[i]; d.State == store.Up && !slices.Contains(held, d.ID) {
			free++
			if w.slow.get(d.ID) != nil {
				slow = append(slow, d)
			}
		}
	}
	for _, d := range slow[:min(len(slow), max(0, free-needed))] {
		d.State = store.Down
		free--
	}
	return free
}

func newRand() *rand.Rand { return rand.New(rand.NewPCG(rand.Uint64(), rand.Uint64())) }

func newCopy() uint32 { return 1 + rand.Uint32N(1<<32-1) }
