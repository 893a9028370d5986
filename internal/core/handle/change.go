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

// TakeOver makes this catalog the current one, and every other outdated.
func (h *Handle) TakeOver(ctx context.Context, merging bool) error {
	return h.stores.guard.TakeOver(ctx, merging)
}

// WasUpgraded reports whether the disks have a note that the archive is in format 2.
func (h *Handle) WasUpgraded(ctx context.Context) (bool, error) {
	return h.stores.guard.WasUpgraded(ctx)
}

// Confirm writes a note of the catalog's revision to the disks. Most calls need Acknowledge instead.
func (h *Handle) Confirm(ctx context.Context, reach revision.Reach) error {
	return h.stores.guard.Confirm(ctx, reach)
}

// Change runs do, which changes the archive. It refuses to if the catalog is outdated. Afterwards it calls Acknowledge, so that the
// disks have a note of the new revision before the caller learns of the change. It writes no note if do returns fault.Invalid, or
// with skipAck, which is for a dry run or for a step of a job that reports nothing as done.
func (h *Handle) Change(ctx context.Context, skipAck bool, do func() error) error {
	if err := h.CheckCurrent(ctx, revision.Few); err != nil {
		return report.ExplainStop(ctx, err)
	}
	err := do()
	if skipAck || errors.Is(err, fault.Invalid) {
		h.stores.census.Flush(ctx)
		return err
	}
	return h.Acknowledge(ctx, revision.Few, err)
}

// Acknowledge ends a call that may have changed the catalog. It writes a note of the new revision to the disks, and returns the
// error that the call should return, given its outcome so far. A call that has failed or been cancelled needs this too, since it may
// have reported some files as done.
func (h *Handle) Acknowledge(ctx context.Context, reach revision.Reach, outcome error) error {
	ctx, cancel := afterGrace(ctx)
	defer cancel()
	err := h.stores.guard.Confirm(ctx, reach)
	h.stores.census.Flush(ctx)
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

// afterGrace returns a context that ends confirmTime after ctx does.
func afterGrace(ctx context.Context) (context.Context, context.CancelFunc) {
	later, cancel := context.WithCancel(context.WithoutCancel(ctx))
	stop := context.AfterFunc(ctx, func() { time.AfterFunc(confirmTime, cancel) })
	return later, func() { stop(); cancel() }
}

// confirmTime is how long a cancelled call waits for its notes to be written to the disks.
const confirmTime = 3 * time.Second
