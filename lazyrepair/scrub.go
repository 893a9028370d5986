package lazyrepair

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"nlda/internal/base/fault"
	"nlda/internal/base/pace"
	"nlda/internal/base/parallel"
	"nlda/internal/catalog"
	"nlda/internal/store"
	"nlda/internal/stripes/stripeio"
	"nlda/stripe"
)

const (
	// A scrub checks so many stripes side by side, and moves its place on only between such batches.
	scrubBatch = 4
	saveEvery  = 2 * time.Second
)

// Finding is what a scrub has found in one stripe.
type Finding struct {
	Stripe   stripe.ID // zero if its record is damaged
	Bytes    int64     // of its shards
	Problems []stripeio.Problem
	// Err is fault.Lost if some of the stripe cannot be recovered, and fault.Unavailable if that cannot be told for now.
	Err error
}

// Scrubber finds missing and rotten shards, and records them as defects. It repairs nothing.
type Scrubber struct {
	IO   *stripeio.IO
	Pool *stripeio.Pool
	// Deep fetches the shards, and checks tags and parity. Otherwise the store computes checksums where the shards are.
	Deep bool
	// Rate limits the bytes checked in a second, unless it is zero.
	Rate int64
	// Restart forgets an unfinished pass.
	Restart bool
	// Resumed is told when the pass that is being continued began.
	Resumed func(began time.Time)
	// Report is told of each stripe, one at a time.
	Report func(Finding)

	pace pace.Pacer
}

// Run checks the stripes in order of id, from where the last run stopped. When ctx ends, it saves its place.
func (s *Scrubber) Run(ctx context.Context) error {
	s.pace.Rate = s.Rate
	state, err := s.IO.Catalog.ScrubState(ctx, s.Deep)
	if err != nil {
		return err
	}
	if state.Began == 0 || s.Restart {
		state.Began, state.Through = time.Now().Unix(), stripe.ID{}
	} else {
		s.Resumed(time.Unix(state.Began, 0))
	}
	if err = s.pass(ctx, &state); err == nil {
		state = catalog.ScrubState{Finished: state.Began}
	}
	parting, cancel := context.WithTimeout(context.WithoutCancel(ctx), 10*time.Second)
	defer cancel()
	return cmp.Or(err, s.IO.Catalog.SaveScrubState(parting, s.Deep, state))
}

func (s *Scrubber) pass(ctx context.Context, state *catalog.ScrubState) error {
	disks, err := s.IO.Disks(ctx)
	if err != nil {
		return err
	}
	var batch []stripe.ID
	done, saved := state.Through, time.Now()
	flush := func() error {
		findings, errs := make([]Finding, len(batch)), make([]error, len(batch))
		parallel.For(len(batch), scrubBatch, func(i int) { findings[i], errs[i] = s.check(ctx, batch[i]) })
		for i, id := range batch {
			if errs[i] != nil {
				return errs[i]
			}
			if findings[i].Bytes > 0 {
				s.Report(findings[i])
			}
			if bytes.Compare(id[:], done[:]) > 0 {
				state.Through = id
			}
		}
		if batch = batch[:0]; time.Since(saved) < saveEvery {
			return nil
		}
		saved = time.Now()
		return s.IO.Catalog.SaveScrubState(ctx, s.Deep, *state)
	}
	for record, err := range s.IO.Catalog.Stripes(ctx) {
		switch {
		case errors.Is(err, fault.Lost):
			s.Report(Finding{Err: err})
		case err != nil:
			return err
		case !record.Holds():
		// The run that ends a pass answers for all of it, so it goes back to what earlier runs found unreadable.
		case bytes.Compare(record.ID[:], done[:]) > 0 || disks.Health(record).Margin < 0:
			if err := s.pace.Wait(ctx, int64(len(record.Shards)*record.Layout().ShardSize())); err != nil {
				return err
			}
			// At a set rate there is no hurry, and a stripe that has been waited for should not be lost to a deadline.
			if batch = append(batch, record.ID); len(batch) == scrubBatch || s.Rate > 0 {
				if err := flush(); err != nil {
					return err
				}
			}
		}
	}
	return flush()
}

// check reads the record afresh, since a slow scrub may have had it in hand for a long time.
func (s *Scrubber) check(ctx context.Context, id stripe.ID) (Finding, error) {
	record, err := s.IO.Catalog.Stripe(ctx, id)
	if errors.Is(err, catalog.ErrNoStripe) || err == nil && !record.Holds() {
		return Finding{}, nil
	} else if err != nil {
		return Finding{}, err
	}
	f := Finding{Stripe: id, Bytes: int64(len(record.Shards) * record.Layout().ShardSize())}
	disks, err := s.IO.Disks(ctx)
	if err != nil {
		return f, err
	}
	if !s.Deep {
		found, err := s.IO.Inspect(ctx, record)
		if errors.Is(err, catalog.ErrNoStripe) || err == nil && !found.Record.Holds() { // it has been freed
			return Finding{}, nil
		} else if err != nil {
			return f, err
		}
		record, f.Problems = found.Record, found.Problems
		health := disks.Health(record)
		for _, p := range f.Problems { // a disk that is up may still have failed to answer
			if !p.Defect && disks.Condition(record.Shards[p.Shard]) == stripeio.Sound {
				health.Margin--
			}
		}
		// Damage counts by row, and only reading shows whether a defect has gone away.
		if health.Margin >= 0 && len(found.Doubted) == 0 {
			return f, nil
		} else if !disks.WorthReading(record) {
			f.Err = unreadable(record, health.Defects, health.Margin)
			return f, nil
		}
	}
	mem, err := s.Pool.Get(ctx, record.Layout().BufferSize())
	if err != nil {
		return f, err
	}
	defer s.Pool.Put(mem)
	request := stripeio.Whole(record)
	request.Thorough = true
	result, err := s.IO.Read(ctx, request, stripe.NewBuffer(mem, record.Layout()))
	if errors.Is(err, catalog.ErrNoStripe) {
		return Finding{}, nil
	} else if err != nil {
		return f, err
	}
	f.Problems = slices.DeleteFunc(result.Problems, func(p stripeio.Problem) bool {
		return disks.Holder(result.Record.Shards[p.Shard]).State == store.Lost
	})
	_, f.Err = result.Whole()
	return f, result.Unrecorded
}
