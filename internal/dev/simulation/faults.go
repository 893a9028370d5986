package simulation

import (
	"context"
	"fmt"
	"slices"
	"time"

	"nlda/internal/dev/simulation/plan"
	"nlda/internal/dev/simulation/steady"
)

// storeCall is one call to a store.
type storeCall struct {
	name  string
	class plan.Class
	// failure is the error with which a fault fails it.
	failure error
	// about says more of it, for the trace.
	about func() string
	do    func(context.Context) error
	// detach is set for a call that changes something. It returns a function that does the same after the call has returned, or with
	// torn, as much as a crash may leave.
	detach func(torn bool) func(context.Context) error
}

// call makes a call to a store, after the time that it takes and with any fault that is due.
func (p *process) call(ctx context.Context, c storeCall) error {
	f, takes, refused := p.admit(c)
	if refused {
		time.Sleep(takes)
		return c.failure
	}
	if f.Kind != "" {
		p.log(p.name, fmt.Sprintf("FAULT %+v", f))
	}
	err := p.strike(ctx, c, f, !f.After)
	if err == nil {
		time.Sleep(takes)
		err = p.reach(ctx, c, f)
	}
	if err == nil {
		err = p.strike(ctx, storeCall{failure: c.failure}, f, f.After)
	}
	if p.Trace != nil {
		p.log(p.name, fmt.Sprintf("  %s %s: %v", c.name, c.about(), err))
	}
	return err
}

// admit counts a call. It returns the fault that is due at it, if any, and how long the call takes.
func (p *process) admit(c storeCall) (due plan.Fault, takes time.Duration, refused bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	takes = time.Duration(p.random.ExpFloat64()*float64(p.latency)) + 1
	p.result.Calls++
	p.result.Digest = (p.result.Digest ^ p.seed ^ uint64(takes)<<8 ^ uint64(len(c.name))) * 0x100000001b3
	if p.dead || !p.calm && p.step < p.cutUntil {
		return due, takes, true
	}
	for i := range p.armed {
		if f := &p.armed[i]; f.On == "" || f.On == c.class {
			f.At--
		}
	}
	if i := slices.IndexFunc(p.armed, func(f plan.Fault) bool { return f.At <= 0 }); i >= 0 && !p.calm {
		due = p.armed[i]
		p.armed = slices.Delete(p.armed, i, i+1)
		due.For += p.step + 1
		p.struck++
		p.result.Counts[string(due.Kind)]++
	}
	return due, takes, false
}

// strike does what a fault does to the process, if now is its time. It then waits while the process is frozen.
func (p *process) strike(ctx context.Context, c storeCall, f plan.Fault, now bool) error {
	var frozenUntil int
	p.locked(func() {
		switch {
		case !now:
		case f.Kind == plan.Crash:
			p.crash()
		case f.Kind == plan.Interrupt:
			p.interrupt()
		case f.Kind == plan.Freeze:
			p.frozenUntil = max(p.frozenUntil, f.For)
		case f.Kind == plan.Cut:
			p.cutUntil = f.For
		}
		if !p.calm && p.step < p.frozenUntil {
			frozenUntil = p.frozenUntil
		}
	})
	if frozenUntil > 0 {
		p.holdUp(frozenUntil, nil)
	}
	if !now || f.Kind != plan.Delay {
		return nil
	}
	var cancel <-chan struct{}
	if p.plan.Site.Hedge { // such a store stops waiting for a call that is cancelled, though the call goes on
		cancel = ctx.Done()
	}
	if !p.holdUp(f.For, cancel) {
		p.landLater(c, f.For)
		return ctx.Err()
	}
	return nil
}

func (p *process) holdUp(untilStep int, cancel <-chan struct{}) bool {
	p.locked(func() { p.inLimbo++ })
	defer p.locked(func() { p.inLimbo-- })
	p.noteHeldUp()
	return p.awaitStep(untilStep, cancel)
}

// reach takes a call to the store, or fails it.
func (p *process) reach(ctx context.Context, c storeCall, f plan.Fault) error {
	var dead, lands, torn bool
	p.locked(func() {
		dead = p.dead
		if dead {
			lands, torn = p.random.IntN(2) == 0, p.random.IntN(2) == 0
		}
	})
	switch {
	case f.Kind == plan.Late:
		p.landLater(c, f.For)
	case dead && lands && c.detach != nil:
		_ = c.detach(torn)(context.Background()) // nobody learns the outcome
	case f.Kind == plan.Land:
		_ = c.do(ctx) // nor of this
	case !dead && f.Kind != plan.Fail && f.Kind != plan.Cut:
		return c.do(ctx)
	}
	return c.failure
}

// landingTime is how long after the beginning of its step a late call may land.
const landingTime = 20 * time.Millisecond

// landLateCalls lets all late calls land. A process may be frozen for days, but a call that is on its way does not take so long.
func (s *site) landLateCalls() {
	s.locked(func() {
		s.jumpSoon()
		s.beforeJump, s.jumpSoon = context.WithCancel(context.Background())
	})
	time.Sleep(landingTime)
}

// landLater lets a call take effect during a later step.
func (p *process) landLater(c storeCall, step int) {
	if c.detach == nil {
		return
	}
	do, about := c.detach(false), ""
	if p.Trace != nil {
		about = c.about()
	}
	var within time.Duration
	var soon context.Context
	p.locked(func() {
		p.inLimbo, within, soon = p.inLimbo+1, time.Duration(p.random.Int64N(int64(landingTime))), p.beforeJump
	})
	p.commands.Go(func() {
		steady.Become(p.console.clock, p.seed)
		p.awaitStep(step, soon.Done())
		time.Sleep(within)
		err := do(context.Background())
		p.log(p.name, fmt.Sprintf("  LANDS %s %s: %v", c.name, about, err))
		p.locked(func() { p.inLimbo-- })
	})
}
