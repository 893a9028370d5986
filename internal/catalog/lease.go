package catalog

import (
	"context"
	"errors"
	"time"

	"nlda/internal/fault"
	"nlda/stripe"
)

const leasePrefix = "l/"

// Lease says that a process is at work on a stripe, so that others need not be. It is only advice: what is done under
// one must be safe without it.
type Lease struct {
	row  row[leaseRecord, *leaseRecord]
	term time.Duration
}

type leaseRecord struct {
	Until int64 `cbor:"1,keyasint"` // Unix milliseconds
}

func (*leaseRecord) validate() error { return nil }

// Claim takes the lease of a stripe for a term. It returns nil if another process has it.
func (c *Catalog) Claim(ctx context.Context, id stripe.ID, term time.Duration) (*Lease, error) {
	l := &Lease{row[leaseRecord, *leaseRecord]{Catalog: c, partition: leasePrefix + id.String()[:1], key: id[:]}, term}
	held, err := l.row.read(ctx)
	if err != nil && !errors.Is(err, fault.Lost) {
		return nil, err
	}
	// One that ends too far ahead comes from a wrong clock, and must not hold up the work for that long.
	if held != nil {
		if left := time.Until(time.UnixMilli(held.Until)); left > 0 && left < 2*term {
			return nil, nil
		}
	}
	if ours, err := l.Renew(ctx); !ours {
		return nil, err
	}
	return l, nil
}

// Renew starts a new term, and reports whether the lease was still this one's.
func (l *Lease) Renew(ctx context.Context) (bool, error) {
	return l.row.swap(ctx, &leaseRecord{time.Now().Add(l.term).UnixMilli()})
}

// Release ends the lease, if it is still this one's.
func (l *Lease) Release(ctx context.Context) error {
	_, err := l.row.swap(ctx, nil)
	return err
}
