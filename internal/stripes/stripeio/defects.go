package stripeio

import (
	"context"
	"errors"
	"slices"

	"nlda/internal/catalog"
	"nlda/internal/store"
	"nlda/stripe"
)

// recordProblems lists in the result the shards that the read could not use, and saves its findings in the stripe record.
func (r *reader) recordProblems(ctx context.Context) {
	seen := map[int]bool{}
	r.result.fetched = make([]stripe.ShardSet, r.Record.Rows)
	for index, s := range r.shards {
		whole := r.Thorough && !slices.ContainsFunc(s.blocks, func(b blockState) bool { return b != sound })
		// That a shard is on a lost disk follows from the disk's state, and is not saved in the record.
		if !s.lost && (s.defect || whole) {
			seen[index] = s.defect
		}
		for row, state := range s.blocks {
			if state == sound {
				r.result.fetched[row].Add(index)
			}
		}
	}
	// The read succeeds even if this fails, and the next read will find the same defects.
	if !r.Unsaved {
		r.result.Record, r.result.Unrecorded = r.noteDefects(ctx, r.Record, seen)
	}
	if errors.Is(r.result.Unrecorded, catalog.ErrNoStripe) || !r.result.Record.Holds() { // it is being freed
		return
	}
	_, unread := errors.AsType[unreadRecordError](r.result.Unrecorded)
	for index, s := range r.shards {
		// Only the present record tells a missing shard from one that has been moved.
		s.defect = s.defect && (!unread || !errors.Is(s.cause, store.ErrNotFound))
		if s.cause != nil && s.needed && r.result.Record.Shards[index].Copy == r.Record.Shards[index].Copy {
			r.result.Problems = append(r.result.Problems, Problem{index, s.disk, s.defect, s.cause})
		}
	}
}

// unreadRecordError is a failure to read a stripe record again.
type unreadRecordError struct{ error }

func (e unreadRecordError) Unwrap() error { return e.error }

// noteDefects saves, for each shard index in seen, whether that shard is defective. It returns the updated record, even if that
// could not be saved.
func (s *IO) noteDefects(ctx context.Context, record *catalog.Stripe, seen map[int]bool) (*catalog.Stripe, error) {
	note := func(now *catalog.Stripe) (changed bool) {
		for index, defective := range seen {
			// What was seen says nothing about a shard that has since been replaced.
			if shard := &now.Shards[index]; shard.Copy == record.Shards[index].Copy && shard.Defective != defective {
				shard.Defective, changed = defective, true
			}
		}
		return changed
	}
	noted := record.Clone()
	if !note(noted) {
		return record, nil
	}
	read := false
	saved, err := s.Catalog.UpdateStripe(ctx, record.ID, func(now *catalog.Stripe) bool {
		read = true
		return note(now)
	})
	if err != nil && !read {
		return noted, unreadRecordError{err}
	} else if err != nil {
		return noted, err
	}
	return saved, nil
}
