package catalog

import (
	"bytes"
	"context"
	"sync"
	"time"
)

const (
	leasePrefix = "l/"
	// LeaseTerm is how long a process may go without renewing a lease before others treat it as dead.
	LeaseTerm = 20 * time.Second
	renewals  = 10 // in a term
)

// lease says that a process is working on a stripe or a put. Its end depends on clocks, so whatever is done under a lease must
// also be safe without it.
type lease struct {
	row  row[leaseRecord, *leaseRecord]
	term time.Duration
}

type leaseRecord struct {
	Until int64 `cbor:"1,keyasint"` // Unix milliseconds; zero once it is revoked
}

func (*leaseRecord) validate() error { return nil }

func (c *Catalog) lease(id ID, term time.Duration) *lease {
	return &lease{row[leaseRecord, *leaseRecord]{Catalog: c, partition: leasePrefix + id.String()[:1], key: id[:]}, term}
}

// left returns how long the lease has to run. A lease that ends too far ahead was written by a wrong clock, and counts as expired.
func (l *lease) left(ctx context.Context) (time.Duration, error) {
	held, err := l.row.read(ctx)
	if held == nil {
		if unreadable(err) {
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
	return l.row.swap(ctx, &leaseRecord{time.Now().Add(l.term).UnixMilli()})
}

// TakeLease takes a lease, and keeps renewing it until release is called. If another process has it, release is nil.
func (c *Catalog) TakeLease(ctx context.Context, id ID, term time.Duration) (release func(), err error) {
	l := c.lease(id, term)
	if ours, err := l.take(ctx); !ours {
		return nil, err
	}
	end := l.keep(ctx, l.take)
	return func() { end(nil) }, nil
}

// keep renews a lease in the background, and calls retake whenever a renewal fails. The function that it returns stops the
// renewing, and replaces the lease with last, or removes it if last is nil.
func (l *lease) keep(ctx context.Context, retake func(context.Context) (bool, error)) (end func(last *leaseRecord)) {
	done := make(chan struct{})
	var renewing sync.WaitGroup
	renewing.Go(func() {
		for {
			select {
			case <-done:
				return
			case <-time.After(l.term / renewals):
				if ours, _ := l.renew(ctx); !ours {
					stored := l.row.stored
					if ours, _ = retake(ctx); !ours {
						l.row.stored = stored // so that the next swap cannot overwrite the new holder's lease
					}
				}
			}
		}
	})
	return func(last *leaseRecord) {
		close(done)
		renewing.Wait()
		releasing, cancel := context.WithTimeout(context.WithoutCancel(ctx), 2*time.Second)
		defer cancel()
		_, _ = l.row.swap(releasing, last) // if this fails, the lease expires by itself
	}
}

// HasLease reports whether a lease has been taken and not released, though its holder may be dead.
func (c *Catalog) HasLease(ctx context.Context, id ID) (bool, error) {
	l := c.lease(id, 0)
	_, err := l.left(ctx)
	return l.row.stored != nil, err
}

// AwaitRenewal reports whether the holder of a lease is alive. It waits until the lease is renewed, is released or expires.
func (c *Catalog) AwaitRenewal(ctx context.Context, id ID, term time.Duration) (bool, error) {
	l := c.lease(id, term)
	for first := []byte(nil); ; {
		if left, err := l.left(ctx); left == 0 || err != nil {
			return false, err
		} else if first == nil {
			first = l.row.stored
		} else if !bytes.Equal(first, l.row.stored) {
			return true, nil
		}
		select {
		case <-ctx.Done():
		case <-time.After(term / renewals / 10):
		}
	}
}
