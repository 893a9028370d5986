package keys

import (
	"context"
	"errors"

	"nlda/cryptex"
	"nlda/internal/base/fault"
	"nlda/internal/catalog"
	"nlda/internal/catalog/encoding"
	"nlda/internal/catalog/index"
	"nlda/internal/catalog/pass"
	"nlda/internal/catalog/stripetable"
	"nlda/internal/core/report"
	"nlda/internal/ops/gc"
	"nlda/internal/stripes/revision"
)

// resealPass is the name of the pass through which reseals share their work.
const resealPass = "reseal"

// ResealSummary counts the stripes and the rows of the catalog that one call of Archive.Reseal has sealed with the current key.
type ResealSummary struct{ Stripes, Rows int64 }

// Reseal copies the stripes of older keys to new ones, and seals the catalog again, all with the current key. It collects garbage too,
// as gc.Collect does.
//
// On a large archive whose index is ready it frees the old stripes as it goes, calls that run at once share the work, and the next call
// goes on from where one was stopped. Otherwise it needs room for a second copy of what it reseals.
func Reseal(ctx context.Context, a Archive, watch report.Watch) (ResealSummary, error) {
	if err := a.CheckKeyring(ctx); err != nil {
		return ResealSummary{}, report.ExplainStop(ctx, err)
	}
	r := &resealer{archive: a, watch: watch, tally: report.NewTally(watch)}
	shared, err := r.join(ctx)
	if err == nil && !shared {
		return resealAlone(ctx, a, watch)
	} else if err == nil {
		err = r.run(ctx)
	}
	if errors.Is(err, index.ErrDamaged) {
		err = report.WithMendHint(err)
	} else if errors.Is(err, pass.ErrSuperseded) {
		err = fault.Errorf(fault.Unavailable, "a reseal with another key has begun, or its rows are damaged: run this again")
	}
	r.tally.NoteSuccess()
	_, err = r.tally.Result(ctx, err)
	return r.summary, err
}

func resealAlone(ctx context.Context, a Archive, watch report.Watch) (s ResealSummary, err error) {
	collected, err := gc.CollectOldKeys(ctx, a, watch)
	s.Stripes = collected.Repacked
	if err != nil {
		return s, err
	}
	if s.Rows, err = a.Catalog().Reseal(ctx); err != nil {
		return s, report.ExplainStop(ctx, err)
	} else if err := a.Acknowledge(ctx, revision.Few, nil); err != nil {
		return s, err
	}
	keys, err := List(ctx, a)
	for _, key := range keys {
		if !key.Current && key.Stripes+key.Rows > 0 {
			return s, unfinished(key.needs())
		}
	}
	return s, err
}

func unfinished(why string) error {
	return fault.Errorf(fault.Unavailable, "%s: run this again when the puts that began before the rotation have ended", why)
}

// resealPlan is what is fixed when a shared reseal begins. Its units are in four stages, each of which waits for the one before:
//
//	a gc, so that no garbage is copied, and the snapshot has all that is
//	the ranges of stripes
//	a new snapshot, and a gc that frees the old one
//	the shares of the catalog, whose rows are resealed and whose old stripes are counted
type resealPlan struct {
	Key    cryptex.KeyID `cbor:"1,keyasint"`
	Ranges int           `cbor:"2,keyasint"`
	Shares int           `cbor:"3,keyasint"`
}

func (p *resealPlan) Validate() error {
	if p.Ranges < 1 || p.Ranges > stripetable.MaxParts || p.Shares != catalog.SharesFor(p.Shares) {
		return errors.New("a reseal's units are out of range")
	}
	return nil
}

func (p *resealPlan) firstShare() int { return p.Ranges + 2 }
func (p *resealPlan) units() int      { return p.firstShare() + p.Shares }

// shareResult is the result of a unit of the last stage.
type shareResult struct {
	OldStripes int64 `cbor:"1,keyasint,omitzero"`
}

func (*shareResult) Validate() error { return nil }

// resealer is one process's part in a reseal that any number of them share.
type resealer struct {
	archive Archive
	watch   report.Watch
	tally   *report.Tally
	summary ResealSummary
	plan    *resealPlan
	pass    *pass.Pass
}

// join joins the unfinished reseal with this process's key, or begins one. It returns false if the reseal is not to be shared.
func (r *resealer) join(ctx context.Context) (shared bool, err error) {
	a := r.archive
	state, err := a.Catalog().Index().State(ctx)
	if err != nil || !state.Ready {
		return false, err
	}
	counts, err := a.Census().Peek(ctx)
	stripes := int(counts.Counts.Stripes)
	if err != nil || stripes <= a.SmallArchive() {
		return false, index.UnlessUnusable(err)
	}
	if err := a.CheckCurrent(ctx, revision.All); err != nil {
		return false, err
	} else if state.Unverified { // no stripe may be freed until a gc has listed the disks
		if err := gc.CollectForReseal(ctx, a, r.watch, false); err != nil {
			return false, err
		}
	}
	wanted := stripes/a.SmallArchive() + 1
	own := &resealPlan{Key: a.Stripes().Ring.Current(), Ranges: min(wanted, stripetable.MaxParts), Shares: catalog.SharesFor(wanted)}
	passes := a.Catalog().Passes()
	for _, join := range []func(context.Context, string, func() (pass.Plan, error)) (*pass.Pass, error){passes.Join, passes.Restart} {
		r.pass, err = join(ctx, resealPass, func() (pass.Plan, error) { return pass.Plan{Units: own.units(), Data: encoding.Encode(own)}, nil })
		if err != nil {
			return false, err
		}
		if r.plan, _, err = encoding.Decode[resealPlan](r.pass.Data); err == nil && r.plan.Key == own.Key && r.plan.units() == r.pass.Units {
			return true, nil
		}
	}
	return false, pass.ErrSuperseded
}

func (r *resealer) run(ctx context.Context) error {
	first := r.plan.firstShare()
	if err := r.pass.HelpInStages(ctx, r.archive.LeaseTerm(), r.doUnit, 1, first-1, first); err != nil {
		return err
	}
	results, err := r.pass.Results(ctx)
	if err == nil {
		err = r.pass.End(ctx)
	}
	if err != nil {
		return err
	}
	var old int64
	for unit := first; unit < len(results); unit++ {
		result, err := pass.Unseal[shareResult](r.pass, r.archive.Catalog().IndexRing(), unit, results[unit])
		if err != nil {
			return pass.ErrSuperseded
		}
		old += result.OldStripes
	}
	if old > 0 && r.tally.Failures() == 0 { // otherwise those failures are the reason
		return unfinished("older keys still seal " + report.Plural(old, "stripe", "stripes"))
	}
	return nil
}

func (r *resealer) doUnit(ctx context.Context, u *pass.Unit) ([]byte, error) {
	switch first := r.plan.firstShare(); {
	case u.Index == 0 || u.Index == first-1:
		return nil, gc.CollectForReseal(ctx, r.archive, r.watch, u.Index > 0)
	case u.Index < first:
		freed, err := gc.ResealRange(ctx, r.archive, r.tally, stripetable.Part(u.Index-1, r.plan.Ranges))
		r.summary.Stripes += freed
		return nil, err
	default:
		result, err := r.resealShare(ctx, r.archive.Catalog().Share(u.Index-first, r.plan.Shares))
		return r.pass.Seal(r.archive.Catalog().IndexRing(), u.Index, &result), err
	}
}

func (r *resealer) resealShare(ctx context.Context, share catalog.Share) (result shareResult, err error) {
	changed, err := share.Reseal(ctx)
	r.summary.Rows += changed
	if err != nil {
		return result, err
	}
	for record, err := range share.Stripes(ctx) {
		if err != nil {
			return result, err
		} else if record.Key != r.plan.Key && record.State != catalog.Dead {
			result.OldStripes++
		}
	}
	return result, r.archive.Acknowledge(ctx, revision.Few, nil)
}
