package gc

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"nlda/internal/base/fault"
	"nlda/internal/base/spill"
	"nlda/internal/catalog"
	"nlda/internal/catalog/index"
	"nlda/internal/catalog/stripetable"
	"nlda/internal/core/report"
	"nlda/internal/ops/snapshot"
	"nlda/internal/stripes/revision"
	"nlda/stripe"
)

const (
	// resealAtOnce is how many stripes are copied before their room is freed.
	resealAtOnce = 64
	// A file with more than fewPieces pieces is copied in one go. Its stripes lie in all ranges, and to copy them one by one would
	// rewrite its list of pieces for each.
	fewPieces = 16
	// resealTries allows for copies that are wasted because another process has changed the same file first.
	resealTries = 4
)

// CollectForReseal is the collection that comes before or after calls of ResealRange. With newSnapshot it first replaces the
// snapshot, which is not repacked.
func CollectForReseal(ctx context.Context, a Archive, watch report.Watch, newSnapshot bool) error {
	c := newCollector(a, Options{Watch: watch})
	defer c.close()
	err := a.CheckCurrent(ctx, revision.All)
	if err == nil && newSnapshot {
		err = snapshot.Store(ctx, a, snapshot.Anew)
	}
	if err == nil {
		err = c.run(ctx)
	}
	_, err = c.result(ctx, err)
	return err
}

// ResealRange copies what is needed from the stripes in a range that an older key seals, and frees them as it goes. It returns how many
// it has freed, and tells t of the files that it cannot copy. The index must be ready. A stripe that has a part of a large file is left
// to the call whose range has the first of that file's old stripes.
func ResealRange(ctx context.Context, a Archive, t *report.Tally, r stripetable.Range) (freed int64, err error) {
	var old []stripe.ID
	for record, err := range a.Catalog().StripesIn(ctx, r, nil) {
		if unlessBadStripe(err) != nil {
			return 0, err
		} else if err == nil && record.Key != a.Stripes().Ring.Current() && record.State != catalog.Dead {
			old = append(old, record.ID)
		}
	}
	for some := range slices.Chunk(old, resealAtOnce) {
		for try := 0; try < resealTries && len(some) > 0; try++ {
			round := &resealer{suspects: newCollector(a, Options{}).newSuspects(index.State{}), touched: newStripeSet()}
			round.tally = t
			some, err = round.run(ctx, some)
			freed += round.summary.FreedStripes
			round.close()
			if err != nil {
				return freed, err
			}
		}
	}
	return freed, nil
}

// resealer reseals a few stripes.
type resealer struct {
	*suspects
	// touched has the stripes that may not be needed once the plan has been carried out.
	touched stripeSet
}

func (r *resealer) close() {
	r.touched.sorter.Close()
	r.suspects.close()
	r.collector.close()
}

// run returns the stripes that are worth another try.
func (r *resealer) run(ctx context.Context, ids []stripe.ID) (again []stripe.ID, err error) {
	r.sealingKey = r.archive.Stripes().Ring.Current()
	if r.state, err = r.begin(ctx); err != nil {
		return nil, beforeAnyChange(err)
	} else if !r.state.Ready || r.state.Unverified {
		return nil, fault.Errorf(fault.Unavailable, "the catalog's index is being made again: run the same command again to finish")
	} else if r.disks, err = r.archive.Stripes().Disks(ctx); err != nil {
		return nil, err
	}
	if again, err = r.planCopies(ctx, ids); err != nil {
		return nil, err
	}
	defer r.archive.Census().Flush(ctx)
	failures := r.tally.Failures()
	var repackErr error
	if r.plan.places.Len() > 0 {
		repackErr = r.repack(ctx, r.plan)
	}
	// What has been copied is freed even if the rest has failed, perhaps for want of that room.
	if err := r.freeTouched(ctx); err != nil || repackErr != nil {
		return nil, r.archive.Acknowledge(ctx, revision.Few, cmp.Or(repackErr, err))
	} else if r.tally.Failures() > failures {
		return nil, nil
	}
	return r.stillHeld(ctx, again)
}

// planCopies plans the repack of some stripes, and returns those from which it takes anything.
func (r *resealer) planCopies(ctx context.Context, ids []stripe.ID) (planned []stripe.ID, err error) {
	var held []stripe.ID
	for record, err := range r.recordsOf(ctx, ids) {
		if err != nil {
			return nil, err
		} else if running, err := r.writerIsRunning(ctx, record.Writer); err != nil {
			return nil, err
		} else if running {
			continue
		} else if err := r.take(record.ID); err != nil {
			return nil, err
		}
		held = append(held, record.ID)
	}
	err = r.archive.Catalog().Examine(ctx, held, false, func(f *catalog.Finding) error {
		some := f.Unsure
		for _, it := range f.Items {
			ours, err := r.takeFile(ctx, it, held)
			if ours && err == nil {
				some, err = true, r.plan.addItem(ctx, r.archive.Catalog(), it)
			}
			if err != nil {
				return err
			}
		}
		if some {
			planned = append(planned, f.Stripe)
		}
		return nil
	})
	return planned, err
}

// take has what the planned items need from a stripe copied, and the stripe freed if nothing else needs it.
func (r *resealer) take(id stripe.ID) error {
	return errors.Join(r.chooseStripe(id), r.touched.add(id))
}

// takeFile reports whether it is for this round, which has the stripes ids, to copy an item. If that is a large file, it takes all its
// old stripes.
func (r *resealer) takeFile(ctx context.Context, it catalog.Item, ids []stripe.ID) (ours bool, err error) {
	if it.Dir == catalog.SystemID || it.Entry.Pieces <= fewPieces {
		return it.Dir != catalog.SystemID, nil
	}
	var last stripe.ID
	for piece, err := range r.archive.Catalog().Pieces(ctx, it.Entry, 0) {
		if r.archive.Catalog().HasLeft(ctx, it, err) {
			return true, nil // the repack skips it, and the next try sees what has become of it
		}
		if err != nil {
			return false, err
		} else if piece.Stripe == last {
			continue
		}
		last = piece.Stripe
		record, err := r.archive.Catalog().Stripe(ctx, piece.Stripe)
		switch {
		case errors.Is(err, fault.Lost) || err == nil && record.Key == r.sealingKey:
			continue
		case err != nil || !ours && !slices.Contains(ids, piece.Stripe):
			return false, err
		}
		if ours, err = true, r.take(piece.Stripe); err != nil {
			return false, err
		}
	}
	return true, r.touched.add(it.Entry.Origin)
}

// freeTouched frees those of the touched stripes that nothing needs, as freeIndexed does.
func (r *resealer) freeTouched(ctx context.Context) error {
	wasLive := spill.NewMap(spill.Budget)
	defer wasLive.Close()
	err := r.touched.inChunks(func(ids []stripe.ID) error {
		needed := map[stripe.ID]bool{}
		if err := r.archive.Catalog().Examine(ctx, ids, false, func(f *catalog.Finding) error {
			needed[f.Stripe] = !f.IsUnneeded()
			return nil
		}); err != nil {
			return err
		}
		ids = slices.DeleteFunc(ids, func(id stripe.ID) bool { return needed[id] })
		err := r.killUnneeded(ctx, ids, wasLive)
		if err == nil {
			err = r.archive.Acknowledge(ctx, revision.All, nil) // as in free
		}
		if err == nil {
			_, err = r.deleteNamed(ctx, ids, func(*catalog.Stripe) (bool, error) { return true, nil })
		}
		return err
	})
	if err != nil {
		return err
	}
	return r.requeue(ctx)
}
