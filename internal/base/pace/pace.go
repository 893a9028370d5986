// Package pace limits work to a number of bytes per second.
package pace

import (
	"context"
	"sync"
	"time"
)

// Pacer spreads work over time. Callers wait before they work, so that even a single stripe keeps to the rate. Idle time
// does not build up into a burst: it counts towards the next piece of work, up to that piece's own length, and no further.
type Pacer struct {
	Rate int64 // bytes a second; zero for no limit

	mu   sync.Mutex
	paid time.Time // the time at which the rate will have covered all work booked so far
}

// Wait waits until the rate allows the given number of further bytes. A nil Pacer has no limit.
func (p *Pacer) Wait(ctx context.Context, bytes int64) error { return p.Book(bytes)(ctx) }

// Book reserves time for the given number of bytes, and returns a function that waits until that time has passed. If the
// wait is cancelled, the time is given back.
func (p *Pacer) Book(bytes int64) (wait func(context.Context) error) {
	if p == nil || p.Rate == 0 {
		return context.Context.Err
	}
	takes := time.Duration(min(float64(bytes)/float64(p.Rate), 1e9) * float64(time.Second))
	p.mu.Lock()
	defer p.mu.Unlock()
	if now := time.Now(); p.paid.IsZero() {
		p.paid = now
	} else if earliest := now.Add(-takes); p.paid.Before(earliest) {
		p.paid = earliest
	}
	p.paid = p.paid.Add(takes)
	turn := p.paid
	return func(ctx context.Context) error {
		err := Sleep(ctx, time.Until(turn))
		if err != nil {
			p.mu.Lock()
			p.paid = p.paid.Add(-takes)
			p.mu.Unlock()
		}
		return err
	}
}

// Sleep waits for some time, or until ctx ends.
func Sleep(ctx context.Context, d time.Duration) error {
	if d <= 0 {
		return ctx.Err()
	}
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
	return ctx.Err()
}
