package gc

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"slices"

	"nlda/internal/catalog/backrefs"

	"nlda/internal/base/fault"
	"nlda/internal/base/parallel"
	"nlda/internal/base/spill"
	"nlda/internal/catalog"
	"nlda/internal/catalog/index"
	"nlda/stripe"
)

// stripesAtOnce is how many suspects are examined together.
const stripesAtOnce = 1024

// stripeSet is any number of stripes, which it yields in order.
type stripeSet struct{ sorter *spill.Sorter }

func newStripeSet() stripeSet { return stripeSet{spill.NewSorter(spill.Budget)} }

func (s stripeSet) add(id stripe.ID) error { return s.sorter.Add(id[:], id[:]) }

// inChunks calls do for a few of the stripes at a time, and for each once.
func (s stripeSet) inChunks(do func([]stripe.ID) error) error {
	var ids []stripe.ID
	for value, err := range s.sorter.Values() {
		if err != nil {
			return err
		} else if len(ids) > 0 && ids[len(ids)-1] == stripe.ID(value) {
			continue
		} else if len(ids) == stripesAtOnce {
			if err := do(ids); err != nil {
				return err
			}
			ids = nil
		}
		ids = append(ids, stripe.ID(value))
	}
	if len(ids) == 0 {
		return nil
	}
	return do(ids)
}

// suspects is the state of a collection that goes by the index. It looks only at the stripes in the index's queue: those that are
// new, and those of which so much has been released that they may be worth freeing or repacking.
type suspects struct {
	*collector
	state index.State
	// taken has the queues' rows that have been read. They are removed at the end, once kept has been queued again.
	taken map[index.Ticket]bool
	kept  stripeSet
	// again has the stripes to examine in the next round, whatever has been released of them.
	again stripeSet
	// unneeded has the stripes that nothing seems to need, and tiny those that could be merged.
	unneeded, tiny stripeSet
	plan           *repackPlan
}

func (c *collector) newSuspects(state index.State) *suspects {
	return &suspects{
		collector: c, state: state, taken: map[index.Ticket]bool{},
		kept: newStripeSet(), again: newStripeSet(), unneeded: newStripeSet(), tiny: newStripeSet(), plan: newRepackPlan(),
	}
}

func (s *suspects) close() {
	for _, set := range []stripeSet{s.kept, s.again, s.unneeded, s.tiny} {
		set.sorter.Close()
	}
	s.plan.close()
}

// suspect is a stripe, and why it is in the queue.
type suspect struct {
	id       stripe.ID
	released backrefs.Use
	// forced says that it must be examined.
	forced bool
	// record is set if it is to be examined.
	record *catalog.Stripe
}

// examineQueue examines the suspects that have been queued since it was last called. With mayRepack it plans a repack.
func (s *suspects) examineQueue(ctx context.Context, mayRepack bool) error {
	if err := s.archive.Census().Settle(ctx); err != nil {
		return err
	} else if _, err := s.archive.Catalog().SettleIndex(ctx); err != nil {
		return err
	}
	// Each value is a stripe's id and, unless that is forced, the bytes that an entry has released.
	queued := s.again.sorter
	defer queued.Close()
	s.again = newStripeSet()
	for w, err := range s.archive.Catalog().Index().Read(ctx, index.Suspects) {
		if err != nil {
			return err
		} else if s.taken[w.Ticket] {
			continue
		}
		s.taken[w.Ticket] = true
		for _, id := range w.Stripes {
			err = errors.Join(err, queued.Add(id[:], id[:]))
		}
		for _, r := range w.Released {
			err = errors.Join(err, queued.Add(r.Stripe[:], binary.AppendVarint(slices.Clone(r.Stripe[:]), r.Bytes)))
		}
		if err != nil {
			return err
		}
	}
	var some []*suspect
	for value, err := range queued.Values() {
		if err != nil {
			return err
		}
		if id := stripe.ID(value); len(some) == 0 || some[len(some)-1].id != id {
			if len(some) == stripesAtOnce {
				if err := s.examine(ctx, some, mayRepack); err != nil {
					return err
				}
				some = nil
			}
			some = append(some, &suspect{id: id})
		}
		last, rest := some[len(some)-1], value[len(stripe.ID{}):]
		if len(rest) == 0 {
			last.forced = true
			continue
		}
		bytes, _ := binary.Varint(rest)
		last.released.Items, last.released.Bytes = last.released.Items+1, last.released.Bytes+bytes
	}
	return s.examine(ctx, some, mayRepack)
}

// triage reads a suspect's record, and takes off what has been released. It leaves the record nil if enough is still needed.
func (s *suspects) triage(ctx context.Context, p *suspect) error {
	record, err := s.archive.Catalog().Stripe(ctx, p.id)
	if errors.Is(err, catalog.ErrNoStripe) {
		return nil
	} else if err != nil {
		return err
	}
	if record.Holds() && p.released.Items > 0 {
		left, examined, err := s.archive.Catalog().Release(ctx, p.id, p.released)
		// When half of the items have gone, it is also time to remove their names from the back-references.
		worth := 2*left.Items <= examined || s.mostlyDead(record, left.Bytes) || s.isTiny(record, left.Bytes)
		if err != nil || !worth && !p.forced && record.State == catalog.Live {
			return err
		}
	}
	p.record = record
	return nil
}

func (s *suspects) examine(ctx context.Context, some []*suspect, mayRepack bool) error {
	errs := make([]error, len(some))
	parallel.For(len(some), index.AtOnce, func(i int) { errs[i] = s.triage(ctx, some[i]) })
	records := map[stripe.ID]*catalog.Stripe{}
	ids := map[bool][]stripe.ID{}
	for i, p := range some {
		err, running := errs[i], false
		if err == nil && p.record != nil && p.record.State != catalog.Dead {
			running, err = s.writerIsRunning(ctx, p.record.Writer)
		}
		switch {
		case catalog.IsBadStripe(err):
			s.tally.WarnOnce(fmt.Errorf("a stripe is left alone: %w", err))
			err = s.kept.add(p.id)
		case err != nil || p.record == nil:
		case running:
			err = s.kept.add(p.id)
		case !p.record.Holds():
			err = s.unneeded.add(p.id)
		default: // only a strict reading removes names, and a new stripe has none to remove
			records[p.id], ids[!p.forced] = p.record, append(ids[!p.forced], p.id)
		}
		if err != nil {
			return err
		}
	}
	for _, strict := range []bool{false, true} {
		if len(ids[strict]) == 0 {
			continue
		}
		err := s.archive.Catalog().Examine(ctx, ids[strict], strict, func(f *catalog.Finding) error {
			return s.judge(ctx, records[f.Stripe], f, mayRepack)
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// judge decides what becomes of a stripe that has been examined.
func (s *suspects) judge(ctx context.Context, record *catalog.Stripe, f *catalog.Finding, mayRepack bool) error {
	if f.IsUnneeded() {
		return s.unneeded.add(record.ID)
	} else if record.State == catalog.Condemned { // by a gc that has been stopped
		if _, err := s.archive.Catalog().Revive(ctx, record.ID); err != nil {
			return err
		}
	}
	wanted := !f.System && f.Use.Items > 0 && (s.mostlyDead(record, f.Use.Bytes) || f.Data == 0 && s.isBeyondRepair(record))
	switch {
	case wanted && mayRepack:
		return s.choose(ctx, f)
	case wanted || f.Unsure:
		return s.kept.add(record.ID)
	case !f.System && s.isTiny(record, f.Use.Bytes):
		return s.tiny.add(record.ID)
	}
	return nil
}

// choose has a stripe repacked, and examined again afterwards.
func (s *suspects) choose(ctx context.Context, f *catalog.Finding) error {
	if chosen, err := s.repacks.Get(string(f.Stripe[:])); chosen != nil || err != nil {
		return err
	}
	err := errors.Join(s.chooseStripe(f.Stripe), s.again.add(f.Stripe))
	for i := 0; err == nil && i < len(f.Items); i++ {
		err = s.plan.addItem(ctx, s.archive.Catalog(), f.Items[i])
	}
	return err
}

// chooseTiny has the tiny stripes merged, if there are enough of them with those in the queue.
func (s *suspects) chooseTiny(ctx context.Context) error {
	for w, err := range s.archive.Catalog().Index().Read(ctx, index.Tiny) {
		for i := 0; err == nil && i < len(w.Stripes); i++ {
			err = s.tiny.add(w.Stripes[i])
		}
		if err != nil {
			return err
		}
		s.taken[w.Ticket] = true
	}
	tiny, count := s.tiny, 0
	if err := tiny.inChunks(func(ids []stripe.ID) error { count += len(ids); return nil }); err != nil || count < tinyToMerge {
		return err
	}
	defer tiny.sorter.Close()
	s.tiny = newStripeSet()
	return tiny.inChunks(func(ids []stripe.ID) error {
		return s.archive.Catalog().Examine(ctx, ids, false, func(f *catalog.Finding) error {
			if f.Use.Items == 0 { // which is confirmed before it is freed
				return s.unneeded.add(f.Stripe)
			}
			return s.choose(ctx, f)
		})
	})
}

// suspectHopeless has the stripes examined that the census knows to be beyond repair.
func (s *suspects) suspectHopeless(ctx context.Context) error {
	for id, err := range s.archive.Census().Due(ctx) {
		var record *catalog.Stripe
		if err == nil {
			record, err = s.archive.Catalog().Stripe(ctx, id)
		}
		if err == nil && s.isBeyondRepair(record) {
			err = s.again.add(id)
		}
		if err != nil && !errors.Is(err, fault.Lost) {
			return err
		}
	}
	return nil
}

// requeue queues what is left to do, and removes the rows that have been read.
func (s *suspects) requeue(ctx context.Context) error {
	x := s.archive.Catalog().Index()
	for q, set := range map[index.Queue]stripeSet{index.Suspects: s.kept, index.Tiny: s.tiny} {
		if err := set.inChunks(func(ids []stripe.ID) error { return x.AddStripes(ctx, q, ids, 0) }); err != nil {
			return err
		}
	}
	return x.Remove(ctx, slices.Collect(maps.Keys(s.taken)))
}
