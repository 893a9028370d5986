package lease

import (
	"bytes"
	"cmp"
	"context"
	"encoding/hex"
	"time"

	"nlda/internal/base/fault"
	"nlda/internal/catalog/encoding"
	"nlda/internal/catalog/format"
	"nlda/internal/catalog/rowstore"
	"nlda/internal/store"
)

var errRevoked = fault.Errorf(fault.Unavailable, "this process was held up for so long that it was taken for dead")

// checkHeld returns errRevoked if a writer's lease is revoked, gone or damaged. A lease that has only expired is still held.
func (l *lease) checkHeld(ctx context.Context) error {
	held, err := l.row.Read(ctx)
	if held == nil || held.Until == 0 {
		return cmp.Or(encoding.UnlessUnreadable(err), errRevoked)
	}
	return nil
}

// Revocable is a lease that Drop can revoke for good, so that its holder can find out that it must no longer write.
type Revocable struct {
	table *Table
	id    format.ID
	end   func(*Record)
}

// TakeRevocable takes a lease whose id must be new, and keeps renewing it until Release.
func (t *Table) TakeRevocable(ctx context.Context, id format.ID, term time.Duration) (*Revocable, error) {
	l := t.lease(id, term)
	if ours, err := l.renew(ctx); !ours {
		return nil, cmp.Or(err, errRevoked)
	}
	end := l.keep(ctx, func(ctx context.Context) (bool, error) {
		if err := l.checkHeld(ctx); err != nil {
			return false, err
		}
		return l.renew(ctx)
	})
	return &Revocable{t, id, end}, nil
}

// Check returns an error if the lease has been revoked. It is safe for concurrent use.
func (r *Revocable) Check(ctx context.Context) error { return r.table.lease(r.id, 0).checkHeld(ctx) }

// Release ends the lease. Unless the holder is sure of the outcome of each of its writes, the lease is left as revoked.
func (r *Revocable) Release(sure bool) {
	if sure {
		r.end(nil)
	} else {
		r.end(new(Record))
	}
}

// Drop removes the leases that are revoked or damaged, and those for which over returns true, given their ids and ends. It looks only
// at those whose ids start with only. It revokes them first. If there are any, it then calls shutOut, which must fail every write that
// has already passed a Check.
func (t *Table) Drop(ctx context.Context, only []byte, over func(id format.ID, until time.Time) (bool, error), shutOut func() error) error {
	digits := "0123456789abcdef"
	if len(only) > 0 {
		digits = hex.EncodeToString(only)[:1]
	}
	var revoked []*lease
	for _, digit := range digits {
		for row, err := range store.Rows(ctx, t.rows.Table, prefix+string(digit), nil, nil) {
			if err != nil {
				return err
			} else if len(row.Key) != len(format.ID{}) || !bytes.HasPrefix(row.Key, only) {
				continue
			}
			l := t.lease(format.ID(row.Key), 0)
			if held, _ := l.row.From(rowstore.Values{string(row.Key): row.Value}); held != nil && held.Until != 0 {
				if is, err := over(format.ID(row.Key), time.UnixMilli(held.Until)); err != nil {
					return err
				} else if !is {
					continue
				}
			}
			// Revoke it even if it has been renewed since it was read, because the caller may already have treated it as expired.
			if err := l.row.Write(ctx, new(Record)); err != nil {
				return err
			}
			revoked = append(revoked, l)
		}
	}
	if len(revoked) == 0 {
		return nil
	}
	if err := shutOut(); err != nil {
		return err
	}
	for _, l := range revoked {
		held, err := l.row.Read(ctx)
		if held != nil && held.Until == 0 { // otherwise it has been taken again, and so is not a writer's lease
			_, err = l.row.Swap(ctx, nil)
		}
		if err != nil {
			return err
		}
	}
	return nil
}
