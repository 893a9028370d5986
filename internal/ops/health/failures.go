package health

import (
	"context"
	"errors"
	"fmt"

	"nlda/internal/base/fault"
	"nlda/internal/base/spill"
	"nlda/internal/catalog"
	"nlda/internal/catalog/index"
	"nlda/internal/core/report"
	"nlda/internal/core/tree"
	"nlda/stripe"
)

// maxLookedUp is the most lost stripes whose files are found by the index.
const maxLookedUp = 100_000

// stripeFailures gathers the stripes that a call could not deal with.
type stripeFailures struct {
	archive      Archive
	tally        *report.Tally
	lost, failed int64
	lostStripes  *spill.Map
	someLost     []stripe.ID // the first of lostStripes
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
		if t.lost++; len(t.someLost) < maxLookedUp {
			t.someLost = append(t.someLost, id)
		}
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

// nameFiles reports a failure for each file that has data in a lost stripe. Without the index it has to walk the whole archive.
func (t *stripeFailures) nameFiles(ctx context.Context) error {
	if t.lost <= maxLookedUp {
		found := tree.NewPlaces()
		defer found.Close()
		known, err := t.archive.Catalog().FilesIn(ctx, t.someLost, func(path string, it catalog.Item) error {
			return found.Add([]byte(path), tree.Place{Item: it, Path: path})
		})
		if err = index.UnlessUnusable(err); err != nil {
			return err
		} else if known {
			return t.nameFound(ctx, found)
		}
	}
	return t.archive.Tree().Walk(ctx, t.tally, tree.Node{Path: "/", Entry: catalog.Root()}, func(n tree.Node) error { return t.nameIfHit(ctx, n) })
}

func (t *stripeFailures) nameFound(ctx context.Context, found *tree.Places) error {
	last := ""
	for p, err := range found.All() {
		if err == nil && p.Path != last {
			last, err = p.Path, t.nameIfHit(ctx, p.Node())
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (t *stripeFailures) nameIfHit(ctx context.Context, n tree.Node) error {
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
}
