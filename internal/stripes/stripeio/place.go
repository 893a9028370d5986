package stripeio

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"math/rand/v2"
	"slices"
	"time"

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
	disks := w.candidates(survey.All(), held, len(unplaced))
	if disks.weighted == 0 {
		return p, fault.Errorf(fault.Invalid, "no disk has a weight above zero")
	}
	p.spare = max(0, disks.free-len(unplaced))

	shards, parity, missing := len(w.record.Shards), w.record.Layout().ParityShards, 0
	apart := w.MaxMissing != nil && disks.weighted >= shards
	if apart {
		missing = max(0, len(unplaced)-disks.free)
	}
	p.pending = unplaced[:len(unplaced)-missing] // leave out the last shards, which are parity, rather than data
	chosen, cause := disks.choose(newRand(), len(p.pending)), disks.cause()

	// A stripe with several shards on one disk must still survive half as many disk losses as it would with all disks up.
	best, survives := placement.Best(disks.weighted, shards, parity), placement.Survives(slices.Concat(held, chosen), parity-missing)
	switch {
	case len(chosen) < len(p.pending), !apart && 2*survives < best, missing > 0 && (missing > *w.MaxMissing || errors.Is(cause, store.ErrFull)):
		return p, fmt.Errorf("%d of %d disks cannot be written, too many to store data safely: %w", disks.out, disks.weighted, cause)
	case survives < best:
		p.warnings = append(p.warnings, fmt.Errorf("%d of %d disks cannot be written, so new data survives %d more disk losses rather than %d",
			disks.out, disks.weighted, survives, best))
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

// candidates is the disks as a writer finds them in one round. Only disks with a weight count. It refers to disks by their indexes
// in all, since a copy of thousands of disks would take longer than the choice. If no shard needs a disk, held and free mean nothing.
type candidates struct {
	all   []store.Disk
	held  []int // the disk of each shard that stays where it is
	avoid []int // disks that have refused a write or been slow recently

	weighted int
	out      int // how many cannot be written
	free     int // how many are up, not avoided, and hold no shard of the stripe
	// example is one of the disks that cannot be written, and refusal its error, if it has refused a write.
	example *store.Disk
	refusal error
}

// candidates sorts out the disks for a stripe that has shards on held. It avoids slow disks only as long as a disk is left for each
// of the needed shards.
func (w *writer) candidates(all []store.Disk, held []store.DiskID, needed int) candidates {
	known := w.knownOf(held, needed)
	c := candidates{all: all}
	var slow []int
	for i := range all {
		d := &all[i]
		if d.Weight <= 0 {
			continue
		}
		c.weighted++
		facts := known[d.ID]
		for range facts.shards {
			c.held = append(c.held, i)
		}
		if facts.refusal != nil && d.State != store.Up { // the survey will tell when it is back
			w.refusals.set(d.ID, nil)
		}
		if facts.refusal != nil || d.State != store.Up {
			c.out, c.avoid = c.out+1, append(c.avoid, i)
			// Prefer to report a full disk, since waiting will not help with that.
			if c.example == nil || errors.Is(facts.refusal, store.ErrFull) {
				c.example, c.refusal = d, facts.refusal
			}
		} else if facts.shards == 0 {
			c.free++
			if facts.slow {
				slow = append(slow, i)
			}
		}
	}
	slow = slow[:min(len(slow), max(0, c.free-needed))]
	c.free, c.avoid = c.free-len(slow), append(c.avoid, slow...)
	return c
}

// diskFacts is what a writer knows of a disk, beyond what the survey says.
type diskFacts struct {
	shards  int // of this stripe
	refusal error
	slow    bool
}

// knownOf gathers the facts in one small map, so that each disk takes one look-up.
func (w *writer) knownOf(held []store.DiskID, needed int) map[store.DiskID]diskFacts {
	known := map[store.DiskID]diskFacts{}
	if needed > 0 { // otherwise no disk is chosen, and all that matters is which cannot be written
		for id := range w.slow.recent() {
			known[id] = diskFacts{slow: true}
		}
		for _, id := range held {
			known[id] = diskFacts{shards: known[id].shards + 1}
		}
	}
	refusals := w.refusals.recent()
	maps.Copy(refusals, w.refused)
	for id, refusal := range refusals {
		known[id] = diskFacts{shards: known[id].shards, refusal: refusal}
	}
	return known
}

// choose returns disks for n more shards, or none if no disk can be written.
func (c candidates) choose(rng *rand.Rand, n int) (chosen []store.DiskID) {
	if n == 0 {
		return nil
	}
	for _, i := range placement.NewChooser(c.all, c.avoid...).Choose(rng, c.held, n) {
		chosen = append(chosen, c.all[i].ID)
	}
	return chosen
}

// cause returns the error to give if the disks are too few.
func (c candidates) cause() error {
	if c.example == nil {
		return fault.Errorf(fault.Unavailable, "shards moved while they were being written")
	}
	why := c.refusal
	if why == nil {
		why = fmt.Errorf("%w: %s", store.ErrDiskDown, c.example.Reason)
	}
	cause := fmt.Errorf("disk %s: %w", c.example.ID, why)
	switch {
	case errors.Is(cause, store.ErrFull):
		return cause
	case errors.Is(cause, fs.ErrPermission):
		return fault.Mark(fault.Denied, cause)
	}
	return fault.Mark(fault.Unavailable, cause)
}

// recent returns the cause of each failure that is still remembered. The caller may change the result.
func (m *diskFailures) recent() map[store.DiskID]error {
	m.mu.Lock()
	defer m.mu.Unlock()
	causes := map[store.DiskID]error{}
	for disk, f := range m.byDisk {
		if f.cause != nil && time.Since(f.when) < failureAge {
			causes[disk] = f.cause
		}
	}
	return causes
}

func newRand() *rand.Rand { return rand.New(rand.NewPCG(rand.Uint64(), rand.Uint64())) }

func newCopy() uint32 { return 1 + rand.Uint32N(1<<32-1) }
