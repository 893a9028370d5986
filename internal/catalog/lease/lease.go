// Package lease keeps leases: rows that a process renews to show that it is alive.
package lease

import (
	"bytes"
	"context"
	"sync"
	"time"

	"nlda/internal/catalog/encoding"
	"nlda/internal/catalog/format"
	"nlda/internal/catalog/rowstore"
)

const (
	prefix = "l/"
	// Term is how long a process may go without renewing a lease before others treat it as dead.
	Term     = 20 * time.Second
	renewals = 10 // in a term
)

// Table is the leases of a catalog. It is safe for concurrent use.
type Table struct{ rows rowstore.Store }

// New returns the leases that are kept in rows.
func New(rows rowstore.Store) *Table { return &Table{rows} }

// lease says that a process is working on a stripe or a put. Its end depends on clocks, so whatever is done under a lease must
// also be safe without it.
type lease struct {
	row  *rowstore.Row[Record, *Record]
	term time.Duration
}

// Record is a lease as it is stored.
type Record struct {
	Until int64 `cbor:"1,keyasint"` // Unix milliseconds; zero once it is revoked
}

// Validate accepts any value.
func (*Record) Validate() error { return nil }

func (t *Table) lease(id format.ID, term time.Duration) *lease {
	return &lease{rowstore.NewRow[Record](t.rows, prefix+id.String()[:1], id[:]), term}
}

// left returns how long the lease has to run. A lease that ends too far ahead was written by a wrong clock, and counts as expired.
func (l *lease) left(ctx context.Context) (time.Duration, error) {
	held, err := l.row.Read(ctx)
	if held == nil {
		if encoding.IsUnreadable(err) {
			err = nil
		}
		return 0, err
	}
	if left := time.Until(time.UnixMilli(held.Until)); left < 2*l.term {
		return max(0, left), nil
	}
	return 0, nil
}

func (l *lease) take(ctx context.Context) (bool, error) {
	if left, err := l.left(ctx); left > 0 || err != nil {
		return false, err
	}
	return l.renew(ctx)
}

func (l *lease) renew(ctx context.Context) (bool, error) {
	return l.row.Swap(ctx, &Record{time.Now().Add(l.term).UnixMilli()})
}

// Take takes a lease, and keeps renewing it until release is called. If another process has it, release is nil.
func (t *Table) Take(ctx context.Context, id format.ID, term time.Duration) (release func(), err error) {
	l := t.lease(id, term)
	if ours, err := l.take(ctx); !ours {
		return nil, err
	}
	end := l.keep(ctx, l.take)
	return func() { end(nil) }, nil
}

// keep renews a lease in the background, and calls retake whenever a renewal fails. The function that it returns stops the
// renewing, and replaces the lease with last, or removes it if last is nil.
func (l *lease) keep(ctx context.Context, retake func(context.Context) (bool, error)) (end func(last *Record)) {
	done := make(chan struct{})
	var renewing sync.WaitGroup
	renewing.Go(func() {
		for {
			select {
			case <-done:
				return
			case <-time.After(l.term / renewals):
				if ours, _ := l.renew(ctx); !ours {
					before := *l.row
					if ours, _ = retake(ctx); !ours {
						*l.row = before // so that the next swap cannot overwrite the new holder's lease
					}
				}
			}
		}
	})
	return func(last *Record) {
		close(done)
		renewing.Wait()
		releasing, cancel := context.WithTimeout(context.WithoutCancel(ctx), 2*time.Second)
		defer cancel()
		_, _ = l.row.Swap(releasing, last) // if this fails, the lease expires by itself
	}
}

// Exists reports whether a lease has been taken and not released, though its holder may be dead.
func (t *Table) Exists(ctx context.Context, id format.ID) (bool, error) {
	l := t.lease(id, 0)
	_, err := l.left(ctx)
	return l.row.Stored() != nil, err
}

// AwaitRenewal reports whether the holder of a lease is alive. It waits until the lease is renewed, is released or expires.
func (t *Table) AwaitRenewal(ctx context.Context, id format.ID, term time.Duration) (bool, error) {
	l := t.lease(id, term)
	for first := []byte(nil); ; {
		if left, err := l.left(ctx); left == 0 || err != nil {
			return false, err
		} else if first == nil {
			first = l.row.Stored()
		} else if !bytes.Equal(first, l.row.Stored()) {
			return true, nil
		}
		select {
		case <-ctx.Done():
		case <-time.After(term / renewals / 10):
		}
	}
}
