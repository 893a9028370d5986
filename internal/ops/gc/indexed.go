package gc

import (
	"context"
	"errors"
	"iter"

	"nlda/internal/base/fault"
	"nlda/internal/base/spill"
	"nlda/internal/catalog"
	"nlda/internal/catalog/index"
	"nlda/internal/core/tree"
	"nlda/internal/store"
	"nlda/internal/stripes/revision"
	"nlda/internal/stripes/stripeio"
	"nlda/stripe"
)

// runIndexed runs a collection whose cost follows what has changed since the last.
func (c *collector) runIndexed(ctx context.Context, state index.State) error {
	s := c.newSuspects(state)
	defer s.close()
	return c.runStages(ctx, s.stages())
}

func (s *suspects) stages() stages {
	s.indexed = true
	return stages{prepare: s.prepareIndexed, repack: s.chooseAndRepack, free: s.freeIndexed}
}

// prepareIndexed is like prepare, but finds only what has expired.
func (s *suspects) prepareIndexed(ctx context.Context) (err error) {
	cat := s.archive.Catalog()
	if _, err := cat.FinishMove(ctx); err != nil {
		return err
	} else if _, err := cat.SettleIndex(ctx); err != nil {
		return err
	}
	subdirs, err := cat.SubdirsWith(ctx, func(t catalog.Totals) bool { return t.Leftovers+t.Lifetimes > 0 })
	if err != nil {
		return err
	}
	if err := s.survey(ctx, tree.Concat(cat.Checkpoints, subdirs, cat.Trash)); err != nil {
		return err
	}
	if s.disks, err = s.archive.Stripes().Disks(ctx); err != nil {
		return err
	}
	return cat.CheckSettled(ctx)
}

// chooseAndRepack examines the suspects, and repacks those that are worth it.
func (s *suspects) chooseAndRepack(ctx context.Context) (repackErr, err error) {
	counts, err := s.archive.Census().Read(ctx)
	if err == nil && counts.Counts.Margins.Below(0) > 0 {
		err = s.suspectHopeless(ctx)
	}
	if err == nil {
		err = s.examineQueue(ctx, true)
	}
	if err == nil {
		err = s.chooseTiny(ctx)
	}
	if err != nil || s.plan.places.Len() == 0 {
		return nil, err
	}
	return s.repack(ctx, s.plan), nil
}

// freeIndexed is like free, for the suspects. It deletes the shards that their records name, and leaves any others to an inventory.
func (s *suspects) freeIndexed(ctx context.Context) error {
	if err := s.examineQueue(ctx, false); err != nil {
		return err
	}
	wasLive := spill.NewMap(spill.Budget)
	defer wasLive.Close()
	err := s.unneeded.inChunks(func(ids []stripe.ID) error { return s.killUnneeded(ctx, ids, wasLive) })
	if err == nil {
		err = s.archive.Acknowledge(ctx, revision.All, nil) // as in free
	}
	if err != nil {
		return err
	}
	counts, err := s.archive.Census().Read(ctx)
	if err != nil {
		return err
	}
	untidy, err := s.archive.Catalog().Index().HasWork(ctx, index.Untidy)
	small := counts.Whole && counts.Counts.IsSmall()
	if err == nil {
		err = s.unneeded.inChunks(func(ids []stripe.ID) error {
			left, err := s.deleteNamed(ctx, ids, func(record *catalog.Stripe) (bool, error) {
				live, err := wasLive.Get(string(record.ID[:]))
				if small || s.Inventory {
					return !untidy && !s.Inventory && !needsInventory(record), err
				}
				return live != nil || !needsInventory(record), err
			})
			untidy = untidy || left
			return err
		})
	}
	for _, step := range []func(context.Context) error{s.requeue, s.archive.Catalog().DropTombstones} {
		if err == nil {
			err = step(ctx)
		}
	}
	switch {
	case err != nil:
		return err
	case s.Inventory || untidy && small:
		return s.takeInventory(ctx, small)
	case untidy:
		return s.warnOfInventory(ctx)
	}
	return nil
}

// recordsOf yields the records of some stripes that have one which can be read.
func (s *suspects) recordsOf(ctx context.Context, ids []stripe.ID) iter.Seq2[*catalog.Stripe, error] {
	return func(yield func(*catalog.Stripe, error) bool) {
		for _, id := range ids {
			if record, err := s.archive.Catalog().Stripe(ctx, id); !errors.Is(err, fault.Lost) && !yield(record, err) {
				return
			}
		}
	}
}

// stillHeld returns those of some stripes that are in use.
func (s *suspects) stillHeld(ctx context.Context, ids []stripe.ID) (held []stripe.ID, err error) {
	for record, err := range s.recordsOf(ctx, ids) {
		if err != nil {
			return nil, err
		} else if record.Holds() {
			held = append(held, record.ID)
		}
	}
	return held, nil
}

// killUnneeded condemns some stripes, and makes those dead that nothing points at. It adds the ones that were in use to wasLive.
func (s *suspects) killUnneeded(ctx context.Context, ids []stripe.ID, wasLive *spill.Map) error {
	condemned := spill.NewMap(spill.Budget)
	defer condemned.Close()
	n, err := s.condemn(ctx, s.recordsOf(ctx, ids), condemned)
	if err != nil || n == 0 {
		return err
	}
	return s.confirmCondemned(ctx, s.recordsOf(ctx, ids), condemned, func(keep func(stripe.ID) error) error {
		return s.findReferences(ctx, ids, wasLive, keep)
	})
}

// findReferences calls keep for each of some condemned stripes, unless nothing points at it. It adds the others to unreferenced.
func (s *suspects) findReferences(ctx context.Context, ids []stripe.ID, unreferenced *spill.Map, keep func(stripe.ID) error) error {
	free := map[stripe.ID]bool{}
	inUse, err := s.stillHeld(ctx, ids)
	if err != nil {
		return err
	}
	err = s.archive.Catalog().Examine(ctx, inUse, true, func(f *catalog.Finding) error {
		free[f.Stripe] = f.IsUnneeded()
		return nil
	})
	if err == nil {
		err = s.archive.Catalog().Index().CheckEra(ctx, s.state)
	}
	for i := 0; err == nil && i < len(ids); i++ {
		if free[ids[i]] {
			err = unreferenced.Put(string(ids[i][:]), []byte{1})
		} else {
			err = keep(ids[i])
		}
	}
	return err
}

// needsInventory reports whether a dead stripe may have shards that its record does not name.
func needsInventory(record *catalog.Stripe) bool {
	return mayHaveUnnamedCopies(record) || wasRewritten(record)
}

// deleteNamed deletes the shards of those among some stripes that are dead, and for which now returns true. It queues the records that have
// to stay for an inventory, and reports whether there are any. It keeps the other stripes as suspects.
func (s *suspects) deleteNamed(ctx context.Context, ids []stripe.ID, now func(*catalog.Stripe) (bool, error)) (left bool, err error) {
	var dead []stripe.ID
	for record, err := range s.recordsOf(ctx, ids) {
		if err != nil {
			return false, err
		} else if record.State != catalog.Dead {
			if err := s.kept.add(record.ID); err != nil {
				return false, err
			}
			continue
		}
		is, err := now(record)
		gone := false
		if is && err == nil {
			gone, err = s.deleteDead(ctx, s.namedShards(record), !needsInventory(record))
		}
		if err != nil {
			return false, err
		} else if !gone {
			dead = append(dead, record.ID)
		}
	}
	return len(dead) > 0, s.awaitInventory(ctx, dead)
}

// namedShards returns what a record says is on the disks that are up.
func (s *suspects) namedShards(record *catalog.Stripe) stripeio.Holding {
	h := stripeio.Holding{ID: record.ID, Record: record}
	for i, shard := range record.Shards {
		if s.disks.Holder(shard).State == store.Up {
			at, name := record.Address(i)
			h.Shards = append(h.Shards, store.ShardInfo{Name: name, Location: at, Size: int64(record.Layout().ShardSize())})
		}
	}
	return h
}
