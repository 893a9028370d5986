package catalog

import (
	"cmp"
	"context"
	"time"

	"nlda/internal/base/fault"
	"nlda/internal/store"
)

// Writer is the lease of a put. While it is in the catalog, the put's stripes may hold files that have yet to be committed, so a
// snapshot cannot speak for them. Once it has gone, no more will be: the put has released it, or DropLeases has shut the put out.
type Writer struct {
	// Catalog is for the put's commits, which it refuses once the lease is revoked.
	Catalog *Catalog
	end     func(*leaseRecord)
}

var errRevoked = fault.Errorf(fault.Unavailable, "this process was held up for so long that gc took it for dead")

// checkHeld reads a writer's lease, and returns errRevoked unless it stands. That it has run out does not matter.
func (l *lease) checkHeld(ctx context.Context) error {
	held, err := l.row.read(ctx)
	if held == nil || held.Until == 0 {
		return cmp.Or(unlessUnreadable(err), errRevoked)
	}
	return nil
}

// TakeWriterLease takes the lease of a put, whose id must be new, and keeps renewing it until Release.
func (c *Catalog) TakeWriterLease(ctx context.Context, id ID, term time.Duration) (*Writer, error) {
	l := c.lease(id, term)
	if ours, err := l.renew(ctx); !ours {
		return nil, cmp.Or(err, errRevoked)
	}
	return &Writer{
		Catalog: c.WithWriteCheck(func() error { return c.lease(id, term).checkHeld(ctx) }),
		end: l.keep(ctx, func(ctx context.Context) (bool, error) {
			if err := l.checkHeld(ctx); err != nil {
				return false, err
			}
			return l.renew(ctx)
		}),
	}, nil
}

// Release ends the lease. Unless the put is sure of what became of each commit, it is only revoked, since one may still land.
func (w *Writer) Release(sure bool) {
	if sure {
		w.end(nil)
	} else {
		w.end(new(leaseRecord))
	}
}

// DropLeases removes the leases that over agrees to, given their ids and ends, and those that are revoked or damaged. It revokes
// them first, and then fails every commit that has already looked at its lease.
func (c *Catalog) DropLeases(ctx context.Context, over func(id ID, until time.Time) (bool, error)) error {
	var revoked []*lease
	for _, digit := range hexDigits {
		for row, err := range store.Rows(ctx, c.table, leasePrefix+string(digit), nil, nil) {
			if err != nil {
				return err
			} else if len(row.Key) != len(ID{}) {
				continue
			}
			l := c.lease(ID(row.Key), 0)
			if held, _ := l.row.from([][]byte{row.Value}); held != nil && held.Until != 0 {
				if is, err := over(ID(row.Key), time.UnixMilli(held.Until)); err != nil {
					return err
				} else if !is {
					continue
				}
			}
			// It is revoked even if it has been renewed since, for the caller may have acted on its being over.
			if err := l.row.write(ctx, new(leaseRecord)); err != nil {
				return err
			}
			revoked = append(revoked, l)
		}
	}
	if len(revoked) == 0 {
		return nil
	}
	if err := c.fenceDirectories(ctx, func(ID) error { return nil }); err != nil {
		return err
	}
	for _, l := range revoked {
		held, err := l.row.read(ctx)
		if held != nil && held.Until == 0 { // or else it is not a writer's, and has been taken again
			_, err = l.row.swap(ctx, nil)
		}
		if err != nil {
			return err
		}
	}
	return nil
}
