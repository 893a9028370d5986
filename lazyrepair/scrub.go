package lazyrepair

import (
	"bytes"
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
	// A scrub checks scrubBatch stripes in parallel, and advances its position only when all of them are done. It saves the
	// position at intervals of saveEvery.
	scrubBatch = 4
	saveEvery  = 2 * time.Second
)

// Finding is what a scrub has found in one stripe.
type Finding struct {
	Stripe stripe.ID // zero if its record is damaged
	Bytes  int64     // of its shards
	// Problems are the shards that are missing, corrupt or unreachable, except those on lost disks.
	//
	// Deprecated: It depends on internal types. Use the events and the summary of fta.Archive.Scrub.
	Problems []stripeio.Problem
	// Err is fta.ErrLost if some of the stripe cannot be recovered, and fta.ErrUnavailable if too many disks are down to tell.
	Err error
}

// Scrubber finds missing and corrupt shards, and records them as defects. It repairs nothing.
type Scrubber struct {
	// IO reads and writes the archive's stripes.
	//
	// Deprecated: It depends on internal types. Use fta.Archive.Scrub, which runs a Scrubber.
	IO *stripeio.IO
	// Pool provides the memory for stripes.
	//
	// Deprecated: It depends on internal types. Use fta.Archive.Scrub, which runs a Scrubber.
	Pool *stripeio.Pool

	// Deep fetches the shards, and checks tags and parity. Otherwise the store computes checksums where the shards are.
	Deep bool
	// Rate limits the bytes checked in a second, unless it is zero.
	Rate int64
	// Restart begins a new pass, even if the last one is unfinished.
	Restart bool
	// Resumed is called if the run continues an unfinished pass, with the time at which that pass began.
	Resumed func(began time.Time)
	// Report is called for each stripe, one call at a time.
	Report func(Finding)

	pace pace.Pacer
}

// Run checks the stripes in order of id, from where the last run stopped. When ctx ends, it saves its position in the catalog.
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
	// The position is saved after an error too, and above all when ctx has ended.
	saving, cancel := context.WithTimeout(context.WithoutCancel(ctx), 10*time.Second)
	defer cancel()
	saveErr := s.IO.Catalog.SaveScrubState(saving, s.Deep, state)
	if err != nil {
		return err
	}
	return saveErr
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
		batch = batch[:0]
		if time.Since(saved) < saveEvery {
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
		// The result of the run that ends a pass stands for the whole pass. So stripes that an earlier run has passed are checked
		// again if they are unreadable.
		case bytes.Compare(record.ID[:], done[:]) > 0 || disks.Health(record).Margin < 0:
			if err := s.pace.Wait(ctx, int64(len(record.Shards)*record.Layout().ShardSize())); err != nil {
				return err
			}
			batch = append(batch, record.ID)
			// With a rate limit, check each stripe as soon as the limit allows. If it waited for a full batch, a deadline could
			// end the run first, and the wait would be wasted.
			if len(batch) == scrubBatch || s.Rate > 0 {
				if err := flush(); err != nil {
					return err
				}
			}
		}
	}
	return flush()
}

// check scrubs one stripe. It reads the stripe record again, since in a slow scrub the listed one may be old.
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
		// Fetch the stripe in two cases. With a margin below zero it may still be readable, because damage counts by row. And
		// only a read can show that a recorded defect has gone away.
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
	if errors.Is(err, catalog.ErrNoStripe) || err == nil && errors.Is(result.Unrecorded, catalog.ErrNoStripe) { // it has been freed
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
