package lazyrepair

import (
	"cmp"
	"context"
	"errors"
	"iter"
	"slices"
	"time"

	"nlda/internal/base/fault"
	"nlda/internal/base/pace"
	"nlda/internal/catalog"
	"nlda/internal/catalog/pass"
	"nlda/internal/store"
	"nlda/internal/stripes/stripeio"
	"nlda/stripe"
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
	// Resumed is called if the run joins a pass that another has begun, with the time at which that pass began.
	Resumed func(began time.Time)
	// Report is called for each stripe, one call at a time.
	Report func(Finding)

	// LeaseTerm is how long a run may fail to renew its lease on a range of stripes before another takes the range over. Zero
	// means 20 seconds.
	LeaseTerm time.Duration

	pace pace.Pacer
}

// Run joins the unfinished pass, or begins one, and checks stripes until the pass has ended. Any number of runs can share a pass,
// on any hosts. When ctx ends, Run saves its position in the catalog.
//
// If it returns nil, its findings stand for the whole pass: it has checked again, and reported, each stripe that another run found
// lost or could not check.
func (s *Scrubber) Run(ctx context.Context) error {
	s.pace.Rate = s.Rate
	passes := s.IO.Catalog.Passes()
	join := passes.Join
	if s.Restart {
		join = passes.Restart
	}
	for {
		p, err := join(ctx, catalog.ScrubPass(s.Deep), func() (pass.Plan, error) { return s.plan(ctx) })
		if err != nil {
			return err
		}
		if err := s.share(p).complete(ctx); !errors.Is(err, pass.ErrSuperseded) {
			return err
		}
		join = passes.Join
	}
}

// Help checks stripes of the unfinished pass, if there is one, until none is left. Unlike Run, it neither begins nor ends a pass,
// and its findings cover only the stripes that it has checked itself.
func (s *Scrubber) Help(ctx context.Context) error {
	s.pace.Rate = s.Rate
	for {
		p, err := s.IO.Catalog.Passes().Unfinished(ctx, catalog.ScrubPass(s.Deep))
		if p == nil {
			return err
		}
		if err := p.Help(ctx, s.leaseTerm(), s.share(p).doUnit); !errors.Is(err, pass.ErrSuperseded) {
			return err
		}
	}
}

// Recheck checks those of some stripes that are recorded as having too few shards within reach, and reports those that fail. Call it
// after Run, since a read may have found a stripe lost after the pass had gone by.
func (s *Scrubber) Recheck(ctx context.Context, ids iter.Seq2[stripe.ID, error]) error {
	disks, err := s.IO.Disks(ctx)
	if err != nil {
		return err
	}
	for id, err := range ids {
		if err != nil {
			return err
		}
		record, err := s.IO.Catalog.Stripe(ctx, id)
		var f Finding
		if err == nil && record.Holds() && disks.Health(record).Margin < 0 {
			f, err = s.check(ctx, id, disks)
		}
		if err != nil && !errors.Is(err, fault.Lost) { // the stripe has been freed, or Run has reported its record
			return err
		} else if f.Err != nil {
			s.Report(f)
		}
	}
	return nil
}

func (s *Scrubber) leaseTerm() time.Duration { return cmp.Or(s.LeaseTerm, catalog.LeaseTerm) }

// check scrubs one stripe. It reads the stripe record again, since in a slow scrub the listed one may be old.
func (s *Scrubber) check(ctx context.Context, id stripe.ID, disks stripeio.Disks) (Finding, error) {
	record, err := s.IO.Catalog.Stripe(ctx, id)
	if errors.Is(err, catalog.ErrNoStripe) || err == nil && !record.Holds() {
		return Finding{}, nil
	} else if err != nil {
		return Finding{}, err
	}
	f := Finding{Stripe: id, Bytes: int64(len(record.Shards) * record.Layout().ShardSize())}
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
