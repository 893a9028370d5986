package health

import (
	"context"
	"iter"
	"time"

	"nlda/internal/core/inventory"
	"nlda/stripe"

	"nlda/internal/core/report"
	"nlda/internal/stripes/revision"
	"nlda/internal/stripes/stripeio"
	"nlda/lazyrepair"
)

// ScrubOptions changes how Archive.Scrub checks.
type ScrubOptions struct {
	report.Watch
	// Deep fetches the shards, and checks tags and parity too. Otherwise only checksums cross the network.
	Deep bool
	// Rate limits the bytes checked in a second, unless it is zero.
	Rate int64
	// Restart begins a new pass even if the last one is unfinished.
	Restart bool
}

// ScrubSummary counts what one call of Archive.Scrub found, and not what others that share its pass did.
type ScrubSummary struct {
	Stripes, Bytes int64
	// DamagedShards leaves out those on lost disks. UnreachableShards were not checked.
	DamagedShards, UnreachableShards int64
	// Lost counts the stripes that cannot be recovered whole. Failed counts those that could not be checked, as when too few of
	// their shards are within reach.
	Lost, Failed int64
	// Resumed is when the pass began, if another call began it.
	Resumed time.Time
}

// Scrub finds missing and corrupt shards, and records them as defects. It returns nil if all data can still be recovered. If ctx
// ends it returns fault.Unavailable, and the next call, on any host, goes on from there. Calls that run at once share the work.
func Scrub(ctx context.Context, a Archive, opts ScrubOptions) (ScrubSummary, error) {
	return scrub(ctx, a, opts, false)
}

// HelpScrub takes a share of the unfinished pass, if there is one. Its result covers only that share, and it names no files: the
// call of Scrub that ends the pass answers for the whole.
func HelpScrub(ctx context.Context, a Archive, opts ScrubOptions) (ScrubSummary, error) {
	return scrub(ctx, a, opts, true)
}

func scrub(ctx context.Context, a Archive, opts ScrubOptions, helping bool) (s ScrubSummary, err error) {
	if err := a.CheckCurrent(ctx, revision.Few); err != nil { // or else it would take shards that have moved for lost
		return s, report.ExplainStop(ctx, err)
	}
	failures := newStripeFailures(a, opts.Watch)
	t := failures.tally
	scrubber := &lazyrepair.Scrubber{
		IO: a.Stripes(), Pool: a.Pool(), Deep: opts.Deep, Rate: opts.Rate, Restart: opts.Restart, LeaseTerm: a.LeaseTerm(),
		Resumed: func(began time.Time) { s.Resumed = began },
		Report: func(f lazyrepair.Finding) {
			s.Stripes, s.Bytes = s.Stripes+1, s.Bytes+f.Bytes
			t.Meter().AddFiles(1)
			t.Meter().AddBytes(f.Bytes)
			t.NoteProblems(f.Stripe, f.Problems)
			if f.Err != nil {
				failures.add(f.Stripe, f.Err)
			}
		},
	}
	run := scrubber.Run
	if helping {
		run, failures.unnamed = scrubber.Help, true
	}
	if err = run(ctx); err == nil && !helping && failures.lost+failures.failed == 0 {
		err = scrubber.Recheck(ctx, perhapsUnreadable(ctx, a))
	}
	err = failures.result(ctx, err, "checked")
	shards := t.Summary()
	s.DamagedShards, s.UnreachableShards, s.Lost, s.Failed = shards.DamagedShards, shards.UnreachableShards, failures.lost, failures.failed
	return s, err
}

// perhapsUnreadable yields the stripes that have too few sound shards within reach, and maybe others.
func perhapsUnreadable(ctx context.Context, a Archive) iter.Seq2[stripe.ID, error] {
	return func(yield func(stripe.ID, error) bool) {
		r, known, err := readCensus(ctx, a, fresh)
		var disks stripeio.Disks
		if err == nil {
			disks, err = a.Stripes().Disks(ctx)
		}
		switch {
		case err != nil:
			yield(stripe.ID{}, err)
		case known && r.Counts.Margins.Below(0) > 0:
			a.Census().Due(ctx)(yield)
		case !known:
			for record, err := range inventory.SoundStripes(ctx, a.Catalog()) {
				if err != nil {
					yield(stripe.ID{}, err)
					return
				} else if record.Holds() && disks.Health(record).Margin < 0 && !yield(record.ID, nil) {
					return
				}
			}
		}
	}
}
