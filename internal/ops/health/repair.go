package health

import (
	"context"
	"errors"
	"fmt"
	"iter"

	"nlda/internal/base/fault"
	"nlda/internal/base/spill"
	"nlda/internal/catalog"
	"nlda/internal/core/report"
	"nlda/internal/core/tree"
	"nlda/internal/stripes/grade"
	"nlda/internal/stripes/revision"
	"nlda/lazyrepair"
	"nlda/stripe"
)

// RepairOptions changes which stripes Archive.Repair works on, and how.
type RepairOptions struct {
	report.Watch
	// Threshold overrides the config's repair threshold, unless it is zero. All repairs every stripe that has a defect.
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

// RepairSummary counts what Archive.Repair did.
type RepairSummary struct {
	Stripes  int64 // in the archive
	Repaired int64
	// Lost and Failed count the stripes that were due but were not repaired. Lost ones are beyond repair, and Failed ones may be
	// repaired another time.
	Lost, Failed               int64
	RebuiltShards, MovedShards int64
	BytesRead, BytesWritten    int64
}

func policyOf(a Archive) lazyrepair.Policy { return grade.Policy(a.Config()) }

// Repair repairs the stripes that are due, worst first, and reads no shard of any other. A stripe is due if it is at the threshold,
// if one more failure would make it unreadable, or if it has shards on a draining disk or off the placement rule. A stripe beyond
// repair is left as it is; each file in it is a failure, and the error is fault.Lost.
func Repair(ctx context.Context, a Archive, opts RepairOptions) (RepairSummary, error) {
	policy := policyOf(a)
	policy.All = opts.All
	if opts.Threshold != 0 {
		policy.Threshold = opts.Threshold
	}
	if opts.Threshold < 0 || opts.Threshold > a.Config().ParityShards {
		return RepairSummary{}, fault.Errorf(fault.Invalid, "a threshold of %d: it must be from 1 to %d, the number of parity shards",
			opts.Threshold, a.Config().ParityShards)
	}
	if err := a.CheckCurrent(ctx, revision.Few); err != nil {
		return RepairSummary{}, report.ExplainStop(ctx, err)
	}
	s, err := repairBy(ctx, a, policy, opts)
	if s.Repaired > 0 && !opts.DryRun {
		err = a.Acknowledge(ctx, revision.Few, err)
	}
	return s, err
}

// candidates returns the stripes that the census has as due, and the number of all. They are nil if every record has to be read,
// because there is no census, or the policy finds others due.
func candidates(ctx context.Context, a Archive, policy lazyrepair.Policy) (due iter.Seq2[stripe.ID, error], stripes int64, err error) {
	if policy.OnlyDrain || policy.Threshold != policyOf(a).Threshold {
		return nil, 0, nil
	}
	r, known, err := readCensus(ctx, a, fresh)
	if !known {
		return nil, 0, err
	}
	v, err := a.Census().View(ctx)
	if err != nil {
		return nil, 0, err
	}
	switch exact := r.IsFresh(v.Basis()); {
	case policy.All && (!exact || r.Counts.Defects[0] != r.Counts.Stripes):
		return nil, 0, nil
	case exact && r.Counts.Due+r.Counts.Damaged == 0:
		return func(func(stripe.ID, error) bool) {}, r.Counts.Stripes, nil
	}
	return a.Census().Due(ctx), r.Counts.Stripes, nil
}

func repairBy(ctx context.Context, a Archive, policy lazyrepair.Policy, opts RepairOptions) (s RepairSummary, err error) {
	only, stripes, err := candidates(ctx, a, policy)
	if err != nil {
		return s, report.ExplainStop(ctx, err)
	}
	failures := newStripeFailures(a, opts.Watch)
	meter := failures.tally.Meter()
	c := &lazyrepair.Coordinator{
		IO: a.Stripes(), Pool: a.Pool(), Policy: policy, Rate: opts.Rate, DryRun: opts.DryRun, LeaseTerm: a.LeaseTerm(),
		Only: only,
		Planned: func(read, bytes int64) {
			s.Stripes = max(stripes, read)
			meter.PublishTotal(bytes)
		},
		Report: func(o lazyrepair.Outcome) {
			countRepair(a, o, opts.DryRun)
			s.BytesRead, s.BytesWritten = s.BytesRead+o.Read, s.BytesWritten+o.Written
			meter.AddBytes(o.Read + o.Written)
			if o.Err != nil {
				failures.add(o.Stripe, o.Err)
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
	err = failures.result(ctx, c.Run(ctx), "repaired")
	s.Lost, s.Failed = failures.lost, failures.failed
	return s, err
}

// stripeFailures gathers the stripes that a call could not deal with.
type stripeFailures struct {
	archive      Archive
	tally        *report.Tally
	lost, failed int64
	lostStripes  *spill.Map
	spillErr     error
	cause        error // of one failure, preferably one that waiting will not cure
	unnamed      bool  // result leaves it to another call to name the files
}

func newStripeFailures(a Archive, w report.Watch) *stripeFailures {
	return &stripeFailures{archive: a, tally: report.NewTally(w), lostStripes: spill.NewMap(spill.Budget)}
}

func (t *stripeFailures) add(id stripe.ID, err error) {
	t.tally.Event(report.Event{Kind: report.EventFailed, Err: err})
	if errors.Is(err, fault.Lost) && !catalog.IsBadStripe(err) {
		t.lost++
		t.spillErr = errors.Join(t.spillErr, t.lostStripes.Put(string(id[:]), []byte{1}))
		return
	}
	t.failed++
	if t.cause == nil || errors.Is(t.cause, fault.Unavailable) {
		t.cause = err
	}
}

// result names the files in the lost stripes, and returns the call's error.
func (t *stripeFailures) result(ctx context.Context, err error, verb string) error {
	defer t.lostStripes.Close()
	if t.lost > 0 && err == nil && !t.unnamed {
		err = errors.Join(t.spillErr, t.nameFiles(ctx))
	}
	err = report.ExplainStop(ctx, err)
	switch {
	case t.lost > 0 && err != nil:
		return fault.Errorf(fault.Lost, "%s beyond repair; and %w", report.Plural(t.lost, "stripe is", "stripes are"), err)
	case t.lost > 0:
		return fault.Errorf(fault.Lost, "%s beyond repair: `fta get` recalls what can still be read",
			report.Plural(t.lost, "stripe is", "stripes are"))
	case t.failed > 0 && err == nil:
		return fmt.Errorf("%s could not be %s: %w", report.Plural(t.failed, "stripe", "stripes"), verb, t.cause)
	}
	return err
}

// nameFiles reports a failure for each file that has data in a lost stripe. It has to walk the whole archive, since the catalog has
// no index from a stripe to its files.
func (t *stripeFailures) nameFiles(ctx context.Context) error {
	return t.archive.Tree().Walk(ctx, t.tally, tree.Node{Path: "/", Entry: catalog.Root()}, func(n tree.Node) error {
		for piece, err := range t.archive.Catalog().Pieces(ctx, n.Entry, 0) {
			if errors.Is(err, fault.Lost) {
				t.tally.Fail(n.Path, err)
				return nil
			} else if err != nil {
				return err
			}
			if lost, err := t.lostStripes.Get(string(piece.Stripe[:])); err != nil {
				return err
			} else if lost != nil && len(piece.Extents) > 0 {
				t.tally.Fail(n.Path, fault.Errorf(fault.Lost, "it has data in stripe %s, which is beyond repair", piece.Stripe))
				break
			}
		}
		return nil
	})
}

func countRepair(a Archive, o lazyrepair.Outcome, dryRun bool) {
	if !dryRun && o.Reason != "" {
		a.Metrics().Repaired(string(o.Reason), len(o.Rebuild)+len(o.Move), o.Err)
	}
}
