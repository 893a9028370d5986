package fta

import (
	"context"
	"errors"
	"fmt"
	"time"

	"nlda/internal/base/fault"
	"nlda/internal/core/report"
	"nlda/internal/store"
	"nlda/internal/stripes/revision"
)

// changing runs a call that changes the archive. It refuses if the catalog is outdated, and otherwise has the disks note that
// the catalog has moved on before the caller hears of the change. If the call acknowledges nothing, as in a dry run, it only refuses.
func (a *Archive) changing(ctx context.Context, silent bool, do func() error) error {
	if err := a.guard.Check(ctx, revision.Few); err != nil {
		return report.ExplainStop(ctx, err)
	}
	err := do()
	if silent || errors.Is(err, fault.Invalid) {
		return err
	}
	return a.acknowledge(ctx, revision.Few, err)
}

// summarized is changing for a call that has a summary.
func summarized[S report.Summary | RepairSummary | Terms](ctx context.Context, a *Archive, silent bool, do func() (S, error)) (summary S, err error) {
	err = a.changing(ctx, silent, func() error {
		summary, err = do()
		return err
	})
	return summary, err
}

// acknowledge ends a call that may have changed the catalog, and returns its outcome. Even one that has failed or been stopped
// tells of some files as done.
func (a *Archive) acknowledge(ctx context.Context, reach revision.Reach, outcome error) error {
	ctx, cancel := afterGrace(ctx)
	defer cancel()
	err := a.guard.Confirm(ctx, reach)
	switch {
	case errors.Is(err, ErrOutdated) || errors.Is(err, store.ErrReplaced): // which is then the cause of any other failure
		return fault.Errorf(fault.Unavailable, "what this command has done may not last: %w", err)
	case outcome != nil:
		return outcome
	case err != nil:
		return report.ExplainStop(ctx, err)
	}
	_ = a.catalog.SyncSpares(ctx) // or else the next command does
	return nil
}

// afterGrace returns a context that ends some time after ctx.
func afterGrace(ctx context.Context) (context.Context, context.CancelFunc) {
	later, cancel := context.WithCancel(context.WithoutCancel(ctx))
	stop := context.AfterFunc(ctx, func() { time.AfterFunc(confirmTime, cancel) })
	return later, func() { stop(); cancel() }
}

// confirmTime is how long a call that has been stopped waits for the disks to take their notes.
const confirmTime = 3 * time.Second

// warnIfOutdated is for a call that only reads. It reports whether the catalog is current.
func (a *Archive) warnIfOutdated(ctx context.Context, t *report.Tally) (current bool) {
	err := a.guard.CheckRecently(ctx)
	if errors.Is(err, ErrOutdated) {
		t.WarnOnce(fmt.Errorf("files may be missing, or in older versions: %w", err))
	}
	return err == nil
}
