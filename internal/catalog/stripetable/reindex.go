package stripetable

import (
	"context"
	"errors"

	"nlda/internal/base/fault"
	"nlda/internal/catalog/backrefs"
	"nlda/internal/catalog/index"
	"nlda/internal/catalog/rowstore"
	"nlda/internal/store"
	"nlda/stripe"
)

// stripesAtOnce is how many stripes IndexStripes handles together.
const stripesAtOnce = 500

// IndexStripes marks every record as indexed, and gives it a row of back-references unless it has one. It returns
// the number of records. The index must be in the given state, and not ready. It tells the census nothing.
func (t *Table) IndexStripes(ctx context.Context, in index.State, progress func(stripes int)) (total int64, err error) {
	var some []*Stripe
	flush := func() error {
		count := len(some)
		for try := 0; len(some) > 0; try++ {
			if err := rowstore.Pause(ctx, try, "a stripe's record"); err != nil {
				return err
			}
			if some, err = t.indexSome(ctx, in, some); err != nil {
				return err
			}
		}
		total += int64(count)
		progress(count)
		return nil
	}
	for s, err := range t.Stripes(ctx) {
		if some = append(some, s); err == nil && len(some) == stripesAtOnce {
			err = flush()
		}
		if err != nil {
			return total, err
		}
	}
	return total, flush()
}

// indexSome indexes some stripes, and returns the new records of those that have changed meanwhile.
func (t *Table) indexSome(ctx context.Context, in index.State, some []*Stripe) (changed []*Stripe, err error) {
	// If this passes, any later making of the index marks these records too, and so a late write of them fails.
	if err := t.index.CheckEra(ctx, in); err != nil {
		return nil, err
	}
	var refs, records []store.Batch
	var unmarked []stripe.ID
	for _, s := range some {
		refs = append(refs, t.refs.Batch(&backrefs.Row{Stripe: s.ID}))
		if !s.Indexed {
			s.Indexed = true
			records, unmarked = append(records, t.swapBatch(s, t.seal(s))), append(unmarked, s.ID)
		}
	}
	if _, err := t.rows.ApplyEach(ctx, refs); err != nil {
		return nil, err
	}
	applied, err := t.rows.ApplyEach(ctx, records)
	for i := 0; err == nil && i < len(unmarked); i++ {
		if applied[i] {
			continue
		}
		var s *Stripe
		if s, err = t.Stripe(ctx, unmarked[i]); err == nil {
			changed = append(changed, s)
		} else if errors.Is(err, ErrNoStripe) {
			err = nil
		}
	}
	return changed, err
}

// Adopt marks the record of a stripe as indexed, if a process that did not know of the upgrade has written it since.
func (t *Table) Adopt(ctx context.Context, id stripe.ID) error {
	_, err := t.UpdateStripe(ctx, id, func(s *Stripe) bool { return !s.Indexed })
	if errors.Is(err, fault.Lost) {
		return nil
	}
	return err
}
