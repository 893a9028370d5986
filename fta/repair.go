package fta

import (
	"context"
	"errors"
	"fmt"
	"time"

	"nlda/internal/base/fault"
	"nlda/internal/base/spill"
	"nlda/internal/catalog"
	"nlda/internal/core/report"
	"nlda/internal/stripes/revision"
	"nlda/lazyrepair"
	"nlda/stripe"
)

// RepairOptions changes what Repair takes up.
type RepairOptions struct {
	report.Watch
	// Threshold overrides the config's, unless it is zero. All repairs every defect.
	Threshold int
	All       bool
	// Rate limits the bytes read and written in a second, unless it is zero.
	Rate int64
	// DryRun reports what would be done, and reads and changes nothing.
	DryRun bool
	// OnStripe, if set, is told of each stripe that was repaired, one at a time.
	OnStripe func(Repaired)
}

// Repaired describes the repair of one stripe.
type Repaired struct {
	Stripe          stripe.ID
	Reason          lazyrepair.Reason
	Defects, Margin int // before it
	Rebuilt, Moved  int // shards
}

// RepairSummary counts what a Repair did.
type RepairSummary struct {
	Stripes  int64 // whose records were looked at
	Repaired int64
	// Of the others that were due, Lost are beyond repair, and Failed may be repaired another time.
	Lost, Failed               int64
	RebuiltShards, MovedShards int64
	BytesRead, BytesWritten    int64
}

func (a *Archive) policy() (p lazyrepair.Policy) {
	if t := a.config.RepairThreshold; t != nil {
		p.Threshold = *t
	}
	return p
}

// Repair repairs the stripes that are due, worst first, and reads no shard of any other. Due are those at the threshold,
// those that one more failure would make unreadable, and those with shards on a draining disk or off the placement rule.
// A stripe beyond repair is left as it is; each file in it is a failure, and the error is ErrLost.
func (a *Archive) Repair(ctx context.Context, opts RepairOptions) (RepairSummary, error) {
	policy := a.policy()
	if policy.All = opts.All; opts.Threshold != 0 {
		policy.Threshold = opts.Threshold
	}
	if opts.Threshold < 0 || opts.Threshold > a.config.ParityShards {
		return RepairSummary{}, fault.Errorf(fault.Invalid, "a threshold of %d: it must be from 1 to %d, the number of parity shards",
			opts.Threshold, a.config.ParityShards)
	}
	if err := a.guard.Check(ctx, revision.Few); err != nil {
		return RepairSummary{}, report.ExplainStop(ctx, err)
	}
	s, err := a.repair(ctx, policy, opts)
	if s.Repaired > 0 && !opts.DryRun {
		err = a.acknowledge(ctx, revision.Few, err)
	}
	return s, err
}

func (a *Archive) repair(ctx context.Context, policy lazyrepair.Policy, opts RepairOptions) (s RepairSummary, err error) {
	trouble := a.newTrouble(opts.Watch)
	meter := trouble.tally.Meter()
	c := &lazyrepair.Coordinator{
		IO: a.stripes, Pool: a.pool, Policy: policy, Rate: opts.Rate, DryRun: opts.DryRun, LeaseTerm: leaseTerm,
		Planned: func(stripes, bytes int64) {
			s.Stripes = stripes
			meter.PublishTotal(bytes)
		},
		Report: func(o lazyrepair.Outcome) {
			a.countRepair(o, opts.DryRun)
			s.BytesRead, s.BytesWritten = s.BytesRead+o.Read, s.BytesWritten+o.Written
			meter.AddBytes(o.Read + o.Written)
			if o.Err != nil {
				trouble.add(o.Stripe, o.Err)
				return
			}
			meter.AddFiles(1)
			s.Repaired++
			s.RebuiltShards, s.MovedShards = s.RebuiltShards+int64(len(o.Rebuild)), s.MovedShards+int64(len(o.Move))
			if opts.OnStripe != nil {
				opts.OnStripe(Repaired{o.Stripe, o.Reason, o.Defects, o.Margin, len(o.Rebuild), len(o.Move)})
			}
		},
	}
	err = trouble.result(ctx, c.Run(ctx), "repaired")
	s.Lost, s.Failed = trouble.lost, trouble.failed
	return s, err
}

// ScrubOptions changes how Scrub checks.
type ScrubOptions struct {
	report.Watch
	// Deep fetches the shards, and checks tags and parity too. Otherwise only checksums cross the network.
	Deep bool
	// Rate limits the bytes checked in a second, unless it is zero.
	Rate int64
	// Restart begins a new pass even if the last one is unfinished.
	Restart bool
}

// ScrubSummary counts what a Scrub found.
type ScrubSummary struct {
	Stripes, Bytes int64
	// DamagedShards leaves out those on lost disks. UnreachableShards were not checked.
	DamagedShards, UnreachableShards int64
	// Lost stripes cannot be recovered whole. Of Failed ones too little is within reach to tell.
	Lost, Failed int64
	// Resumed is when the pass began, if an earlier call began it.
	Resumed time.Time
}

// Scrub finds missing and rotten shards, and records them as defects. It returns nil if all data can still be recovered.
// If ctx ends it returns ErrUnavailable, and the next call, on any host, goes on from there.
func (a *Archive) Scrub(ctx context.Context, opts ScrubOptions) (s ScrubSummary, err error) {
	if err := a.guard.Check(ctx, revision.Few); err != nil { // or else it would take shards that have moved for lost
		return s, report.ExplainStop(ctx, err)
	}
	trouble := a.newTrouble(opts.Watch)
	t := trouble.tally
	scrubber := &lazyrepair.Scrubber{
		IO: a.stripes, Pool: a.pool, Deep: opts.Deep, Rate: opts.Rate, Restart: opts.Restart,
		Resumed: func(began time.Time) { s.Resumed = began },
		Report: func(f lazyrepair.Finding) {
			s.Stripes, s.Bytes = s.Stripes+1, s.Bytes+f.Bytes
			t.Meter().AddFiles(1)
			t.Meter().AddBytes(f.Bytes)
			t.NoteProblems(f.Stripe, f.Problems)
			if f.Err != nil {
				trouble.add(f.Stripe, f.Err)
			}
		},
	}
	err = trouble.result(ctx, scrubber.Run(ctx), "checked")
	shards := t.Summary()
	s.DamagedShards, s.UnreachableShards, s.Lost, s.Failed = shards.DamagedShards, shards.UnreachableShards, trouble.lost, trouble.failed
	return s, err
}

// trouble gathers the stripes that a call could not deal with.
type trouble struct {
	*Archive
	tally        *report.Tally
	lost, failed int64
	beyond       *spill.Map
	spillErr     error
	cause        error // of a failure; for choice, one that waiting will not cure
}

func (a *Archive) newTrouble(w report.Watch) *trouble {
	return &trouble{Archive: a, tally: report.NewTally(w), beyond: spill.NewMap(spill.Budget)}
}

func (t *trouble) add(id stripe.ID, err error) {
	t.tally.Event(report.Event{Kind: report.EventFailed, Err: err})
	if errors.Is(err, fault.Lost) && !catalog.IsBadStripe(err) {
		t.lost++
		t.spillErr = errors.Join(t.spillErr, t.beyond.Put(string(id[:]), []byte{1}))
	} else if t.failed++; t.cause == nil || errors.Is(t.cause, fault.Unavailable) {
		t.cause = err
	}
}

// result names the files in the lost stripes, and returns the call's error.
func (t *trouble) result(ctx context.Context, err error, verb string) error {
	defer t.beyond.Close()
	if t.lost > 0 && err == nil {
		err = errors.Join(t.spillErr, t.nameFiles(ctx))
	}
	err = report.ExplainStop(ctx, err)
	switch {
	case t.lost > 0 && err != nil:
		return fault.Errorf(fault.Lost, "%s beyond repair; and %w", report.Plural(t.lost, "stripe is", "stripes are"), err)
	case t.lost > 0:
		return fault.Errorf(fault.Lost, "%s beyond repair: `fta get` recalls what can still be read", report.Plural(t.lost, "stripe is", "stripes are"))
	case t.failed > 0 && err == nil:
		return fmt.Errorf("%s could not be %s: %w", report.Plural(t.failed, "stripe", "stripes"), verb, t.cause)
	}
	return err
}

// nameFiles walks the whole archive, since nothing leads from a stripe to its files but the stripe itself.
func (t *trouble) nameFiles(ctx context.Context) error {
	return walker{t.Archive, t.tally, false, func(n node) error {
		for piece, err := range t.catalog.Pieces(ctx, n.entry, 0) {
			if errors.Is(err, fault.Lost) {
				t.tally.Fail(n.path, err)
				return nil
			} else if err != nil {
				return err
			}
			if lost, err := t.beyond.Get(string(piece.Stripe[:])); err != nil {
				return err
			} else if lost != nil && len(piece.Extents) > 0 {
				t.tally.Fail(n.path, fault.Errorf(fault.Lost, "it has data in stripe %s, which is beyond repair", piece.Stripe))
				break
			}
		}
		return nil
	}}.walk(ctx, node{"/", catalog.Root()})
}
