package handle

import (
	"context"
	"errors"
	"time"

	"nlda/internal/base/fault"
	"nlda/internal/core/report"
	"nlda/internal/store"
	"nlda/internal/stripes/revision"
)

// CheckCurrent returns revision.ErrOutdated if the disks know of a change that the catalog lacks.
func (h *Handle) CheckCurrent(ctx context.Context, reach revision.Reach) error {
	return h.stores.guard.Check(ctx, reach)
}

// CheckRecently is CheckCurrent for use in a loop. It asks the disks only now and then.
func (h *Handle) CheckRecently(ctx context.Context) error { return h.stores.guard.CheckRecently(ctx) }

// TakeOver makes this catalog the current one, and every other outdated.
func (h *Handle) TakeOver(ctx context.Context, merging bool) error {
	return h.stores.guard.TakeOver(ctx, merging)
}

// Confirm has the disks note the catalog's state. Most calls need Acknowledge instead.
func (h *Handle) Confirm(ctx context.Context, reach revision.Reach) error {
	return h.stores.guard.Confirm(ctx, reach)
}

// Change runs a call that changes the archive. It refuses if the catalog is outdated, and otherwise has the disks note that
// the catalog has moved on before the caller hears of the change. If the call acknowledges nothing, as in a dry run, it only refuses.
func (h *Handle) Change(ctx context.Context, silent bool, do func() error) error {
	if err := h.CheckCurrent(ctx, revision.Few); err != nil {
		return report.ExplainStop(ctx, err)
	}
	err := do()
	if silent || errors.Is(err, fault.Invalid) {
		return err
	}
	return h.Acknowledge(ctx, revision.Few, err)
}

// Acknowledge ends a call that may have changed the catalog, and returns its outcome. Even one that has failed or been stopped
// tells of some files as done.
func (h *Handle) Acknowledge(ctx context.Context, reach revision.Reach, outcome error) error {
	ctx, cancel := afterGrace(ctx)
	defer cancel()
	err := h.stores.guard.Confirm(ctx, reach)
	switch {
	case errors.Is(err, revision.ErrOutdated) || errors.Is(err, store.ErrReplaced): // which is then the cause of any other failure
		return fault.Errorf(fault.Unavailable, "what this command has done may not last: %w", err)
	case outcome != nil:
		return outcome
	case err != nil:
		return report.ExplainStop(ctx, err)
	}
	_ = h.catalog.SyncSpares(ctx) // or else the next command does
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
