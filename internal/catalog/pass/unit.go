package pass

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"nlda/internal/catalog/rowstore"
)

const (
	renewalsInTerm = 5
	// releaseTime is how long a worker tries to write a unit's last record after its context has ended.
	releaseTime = 10 * time.Second
)

// errTakenOver means that a unit is no longer this worker's.
var errTakenOver = errors.New("another process has taken over this part of the pass")

// Unit is a unit that this process has taken.
type Unit struct {
	// Index counts from 0.
	Index int
	// Cursor is what an earlier holder has saved last. It is empty at the unit's beginning.
	Cursor []byte

	mu     sync.Mutex
	cursor []byte

	pass  *Pass
	head  head
	row   unitRow
	lease leaseRecord
}

// Save sets the cursor from which the unit's next holder resumes. It makes no call to the store, so it can be called for each
// item. The cursor is written with each renewal of the lease, and when the unit is given up.
func (u *Unit) Save(cursor []byte) {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.cursor = slices.Clone(cursor)
}

func (u *Unit) saved() []byte {
	u.mu.Lock()
	defer u.mu.Unlock()
	return u.cursor
}

func (u *Unit) renewed() unitRecord {
	u.lease.Renewals++
	return unitRecord{Data: u.saved(), Lease: new(u.lease)}
}

func (u *Unit) take(ctx context.Context) (bool, error) {
	taken, err := u.pass.swapUnit(ctx, u.head, &u.row, u.renewed())
	if err != nil { // the write may have landed all the same
		_ = u.release(ctx, unitRecord{Data: u.Cursor}) // if this fails, the lease runs out
	}
	return taken, err
}

// run calls do while it renews the lease, and then marks the unit as done or frees it.
func (u *Unit) run(ctx context.Context, term time.Duration, do Func) (done bool, err error) {
	working, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	var renewing sync.WaitGroup
	renewing.Go(func() {
		for {
			select {
			case <-working.Done():
				return
			case <-time.After(term / renewalsInTerm):
			}
			// After any other error the work goes on, and the next renewal tries again.
			if err := u.write(working, u.renewed()); errors.Is(err, errTakenOver) {
				stop(err)
			}
		}
	})
	result, err := do(working, u)
	stop(nil)
	renewing.Wait()
	if errors.Is(context.Cause(working), errTakenOver) {
		return false, nil
	} else if err != nil {
		_ = u.release(ctx, unitRecord{Data: u.saved()}) // if this fails, the lease runs out, and a little work is repeated
		return false, err
	}
	if err = u.release(ctx, unitRecord{Done: true, Data: result}); errors.Is(err, errTakenOver) {
		return false, nil
	}
	return err == nil, err
}

// release writes the unit's last record, even if ctx has ended.
func (u *Unit) release(ctx context.Context, last unitRecord) error {
	if ctx.Err() == nil {
		if err := u.write(ctx, last); err == nil || ctx.Err() == nil {
			return err
		}
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), releaseTime)
	defer cancel()
	return u.write(ctx, last)
}

// write stores the unit's record, or returns errTakenOver. A swap can fail though the unit is still this worker's: a write that
// seemed to fail may have landed, or a copy of the head may have been damaged.
func (u *Unit) write(ctx context.Context, next unitRecord) error {
	for range rowstore.MaxTries {
		if applied, err := u.pass.swapUnit(ctx, u.head, &u.row, next); applied || err != nil {
			return err
		}
		h, rows, err := u.pass.readUnits(ctx, []int{u.Index})
		if err != nil {
			return err
		} else if held := rows[0].Lease; !h.Unfinished.is(u.pass.record) || held == nil || held.Holder != u.lease.Holder {
			break
		}
		u.head, u.row = h, rows[0]
	}
	return errTakenOver
}
