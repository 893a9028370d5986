package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"nlda/internal/base/fault"
	"nlda/internal/base/pace"
	"nlda/internal/service/wire"
)

// Each kind of call has its own limit, so that none waits for a slower kind. Together they are well below a daemon's default
// max_user_calls.
const longReadsAtOnce, shortReadsAtOnce, lookupsAtOnce = 12, 16, 8

// Pool makes many calls at once, each on a connection of its own. They all go to one daemon, and move on together when that is lost.
// A call waits for up to two minutes while no daemon can take it.
type Pool struct {
	opts                           Options
	longReads, shortReads, lookups chan struct{}
	// patient is false until a call has succeeded, so that a wrong address is reported at once.
	patient atomic.Bool
	// downSince is when a call first found no daemon to take it. It is nil once one has been taken.
	downSince atomic.Pointer[time.Time]

	mu      sync.Mutex
	current int
	idle    []*Client
	closed  bool
}

// DialPool connects to the first daemon that can serve a file system.
func DialPool(ctx context.Context, opts Options) (*Pool, error) {
	first, err := Dial(ctx, opts)
	if err != nil {
		return nil, err
	}
	p := &Pool{
		opts: opts, current: first.current, idle: []*Client{first},
		longReads: make(chan struct{}, longReadsAtOnce), shortReads: make(chan struct{}, shortReadsAtOnce), lookups: make(chan struct{}, lookupsAtOnce),
	}
	if _, err := p.Trail(ctx, "/"); err != nil {
		return nil, errors.Join(err, p.Close())
	}
	p.patient.Store(true)
	return p, nil
}

// Close closes each connection, once its call has ended.
func (p *Pool) Close() error {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.closed = true
	p.closeIdle()
	return nil
}

func (p *Pool) closeIdle() {
	for _, c := range p.idle {
		_ = c.Close() // which cannot fail
	}
	p.idle = nil
}

func (p *Pool) take() *Client {
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(p.idle) == 0 {
		return &Client{opts: p.opts, current: p.current}
	}
	c := p.idle[len(p.idle)-1]
	p.idle = p.idle[:len(p.idle)-1]
	return c
}

// giveBack keeps a client for the next call. If the client has had to leave the pool's daemon, the pool follows it. Otherwise each of
// the idle clients would wait for a frozen daemon in its turn.
func (p *Pool) giveBack(c *Client, tookAt int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if c.conn != nil && tookAt == p.current && c.current != p.current {
		p.closeIdle()
		p.current = c.current
		if p.opts.OnFailover != nil {
			p.opts.OnFailover(fmt.Errorf("daemon %s has failed a call, so %s gets them all now", p.opts.Servers[tookAt], c.server()))
		}
	}
	if p.closed || c.conn == nil || c.current != p.current {
		_ = c.Close() // which cannot fail
		return
	}
	p.idle = append(p.idle, c)
}

// do makes the call that prepare returns, once there is room within a limit.
func (p *Pool) do(ctx context.Context, limit chan struct{}, prepare func(*Client) call) error {
	began := time.Now()
	select {
	case limit <- struct{}{}:
		defer func() { <-limit }()
	case <-ctx.Done():
		return context.Cause(ctx)
	}
	c := p.take()
	defer p.giveBack(c, c.current)
	k := prepare(c)
	k.retry = retryAlways
	for pause, others := 20*time.Millisecond, len(p.opts.Servers); ; pause = min(2*pause, time.Second) {
		at, err := c.doOnAnyDaemon(ctx, k)
		unavailable := errors.Is(err, fault.Unavailable) && ctx.Err() == nil
		// A daemon of an older release may stand in while the others restart.
		worthWaiting := unavailable && (c.conn == nil || errors.Is(err, wire.ErrBusy)) || at.tooOld
		if unavailable && !worthWaiting && others > 0 { // perhaps only this daemon has lost the disks, or has an old catalog open
			others--
			c.leave()
			continue
		} else if !worthWaiting {
			if at.begun {
				p.downSince.Store(nil)
			}
			return err
		}
		// The time counts from the start of the outage, so that the calls in a long queue do not each wait it out in turn.
		since := new(time.Now())
		if !p.downSince.CompareAndSwap(nil, since) {
			since = cmp.Or(p.downSince.Load(), since)
		}
		if !p.patient.Load() || min(time.Since(began), time.Since(*since)) > restartTime {
			return err
		} else if pace.Sleep(ctx, pause/2+rand.N(pause/2)) != nil {
			return context.Cause(ctx)
		}
	}
}
