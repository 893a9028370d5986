package catalog

import (
	"cmp"
	"context"
	"time"

	"nlda/internal/base/fault"
	"nlda/internal/store"
)

// Writer is the lease of a put. While the lease is in the catalog, the put's stripes may hold files that are not yet committed, so
// a snapshot cannot cover those stripes. Once the lease has gone, the put commits nothing more: either it has released the lease,
// or DropLeases has shut it out.
type Writer struct {
	// Catalog is the handle for the put's commits. It refuses them once the lease is revoked.
	Catalog *Catalog
	end     func(*leaseRecord)
}

var errRevoked = fault.Errorf(fault.Unavailable, "this process was held up for so long that gc took it for dead")

// checkHeld returns errRevoked if a writer's lease is revoked, gone or damaged. A lease that has only expired is still held.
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

// Release ends the lease. sure says that the put knows the outcome of each of its commits. If not, one may still land, and so the
// lease is left in the catalog as revoked.
func (w *Writer) Release(sure bool) {
	if sure {
		w.end(nil)
	} else {
		w.end(new(leaseRecord))
	}
}

// DropLeases removes the leases that are revoked or damaged, and those for which over returns true, given their ids and ends. It
// revokes them first, then fails every commit that has already checked its lease, and only then removes them.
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
			// Revoke it even if it has been renewed since it was read, because the caller may already have treated it as expired.
			if err := l.row.write(ctx, new(leaseRecord)); err != nil {
				return err
			}
			revoked = append(revoked, l)
		}
	}
	if len(revoked) == 0 {
		return nil
	}
	if err := c.rewriteHeads(ctx, func(ID) error { return nil }); err != nil {
		return err
	}
	for _, l := range revoked {
		held, err := l.row.read(ctx)
		if held != nil && held.Until == 0 { // otherwise it has been taken again, and so is not a writer's lease
			_, err = l.row.swap(ctx, nil)
		}
		if err != nil {
			return err
		}
	}
	return nil
}
