package health

import (
	"context"
	"iter"

	"nlda/internal/base/fault"
	"nlda/internal/core/report"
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

func countRepair(a Archive, o lazyrepair.Outcome, dryRun bool) {
	if !dryRun && o.Reason != "" {
		a.Metrics().Repaired(string(o.Reason), len(o.Rebuild)+len(o.Move), o.Err)
	}
}
