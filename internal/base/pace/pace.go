// Package pace keeps work to a rate.
package pace

import (
	"context"
	"sync"
	"time"
)

// Pacer spreads work over time. It waits before the work, so that even one stripe keeps to the rate, and saves up no
// time that goes unused but what the last piece of work took.
type Pacer struct {
	Rate int64 // bytes a second; zero for no limit

	mu   sync.Mutex
	paid time.Time // until when the work so far has used up the rate
}

// Wait waits until the rate allows for so many more bytes. A nil Pacer has no limit.
func (p *Pacer) Wait(ctx context.Context, bytes int64) error { return p.Book(bytes)(ctx) }

// Book takes the next turn, and returns the wait for it. A wait that is cancelled gives its time back.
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
