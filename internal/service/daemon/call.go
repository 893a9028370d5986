package daemon

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"google.golang.org/protobuf/proto"

	"nlda/fta"
	"nlda/internal/base/fair"
	"nlda/internal/base/fault"
	"nlda/internal/base/pace"
	"nlda/internal/service/wire"
	ftapb "nlda/proto"
)

// reportEvery is the longest that news waits for a report to fill.
const reportEvery = 100 * time.Millisecond

// weight says what a call needs before it can run.
type weight int

const (
	light   weight = iota
	heavy          // it moves data
	waiting        // it needs nothing, and ends at once when the daemon drains
	upkeep         // it is light, and for admins
)

type reports interface {
	Context() context.Context
	Send(*ftapb.Report) error
}

// call is one call on the archive.
type call struct {
	*fta.Archive
	server *server
	stream reports
	line   *record
	// ctx ends when the call is to stop, and heard when the client cannot be told any more.
	ctx, heard context.Context
	abort      context.CancelCauseFunc
	watch      fta.Watch

	mu      sync.Mutex
	pending []*ftapb.Item
	size    int
	told    fta.Progress
}

// run waits for a call's turn, and runs its body with the archive as the caller has it.
func (s *server) run(stream reports, w weight, body func(*call) error) error {
	caller, err := s.callerIn(stream.Context())
	if err != nil {
		return err
	} else if w == upkeep && !caller.Admin {
		return fault.Errorf(fault.Denied, "permission denied: this needs root or the daemon's admin group")
	}
	c := &call{server: s, stream: stream, line: stream.Context().Value(recordKey{}).(*record)}
	c.heard, c.abort = context.WithCancelCause(stream.Context())
	defer c.abort(nil)
	ending := s.stopping
	if w == waiting {
		ending = s.draining
	} else {
		slots := s.others
		if w == heavy {
			slots = s.transfers
		}
		if err := s.awaitTurn(c.heard, slots, caller.UID); err != nil {
			return err
		}
		defer slots.Release(caller.UID, 1)
	}
	var interrupt context.CancelCauseFunc
	c.ctx, interrupt = context.WithCancelCause(c.heard)
	defer interrupt(nil)
	defer context.AfterFunc(ending, func() { interrupt(wire.ErrDraining) })()
	id := s.lastCall.Add(1)
	defer sessionOf(c.ctx).offer(id, interrupt)()
	if err := c.send(&ftapb.Report{Call: id}); err != nil {
		return err
	}

	c.Archive = s.mover.As(c.ctx, caller)
	c.watch = fta.Watch{Meter: new(fta.Meter), OnEvent: func(e fta.Event) {
		_ = c.add(&ftapb.Item{Item: &ftapb.Item_Event{Event: wire.FromEvent(e)}}) // the call has been stopped
	}}
	c.told = c.watch.Meter.Read()
	ticking, stopTicking := context.WithCancel(c.heard)
	defer stopTicking()
	var ticker sync.WaitGroup
	ticker.Go(func() {
		for pace.Sleep(ticking, reportEvery) == nil {
			_ = c.add(nil) // which ends ticking
		}
	})
	err = cmp.Or(body(c), c.Close())
	stopTicking()
	ticker.Wait()
	if cause := context.Cause(c.ctx); errors.Is(cause, wire.ErrDraining) && fault.KindOf(err) == fault.KindOf(errDraining) {
		err = fault.Mark(wire.ErrDraining, err)
	}
	return cmp.Or(c.add(nil), err)
}

func (s *server) awaitTurn(ctx context.Context, slots *fair.Semaphore, uid uint32) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(s.draining, cancel)()
	err := slots.Acquire(ctx, uid, 1)
	if err != nil && s.draining.Err() != nil {
		return errDraining
	}
	return err
}

// offer lets the connection interrupt a call, until the function that it returns is called.
func (in *session) offer(id uint64, interrupt context.CancelCauseFunc) (withdraw func()) {
	in.mu.Lock()
	defer in.mu.Unlock()
	in.interrupts[id] = interrupt
	return func() {
		in.mu.Lock()
		defer in.mu.Unlock()
		delete(in.interrupts, id)
	}
}

func (s *server) Interrupt(ctx context.Context, r *ftapb.InterruptRequest) (*ftapb.InterruptReply, error) {
	in := sessionOf(ctx)
	in.mu.Lock()
	defer in.mu.Unlock()
	if interrupt := in.interrupts[r.GetCall()]; interrupt != nil {
		interrupt(errors.New(cmp.Or(string(r.GetCause()), "interrupted")))
	}
	return new(ftapb.InterruptReply), nil
}

// await waits for the client. A call that waits holds memory and a slot, so it is given up if others need those for long.
func (c *call) await(ctx context.Context, exchange func() error) error {
	if ctx.Err() != nil { // the last exchange may still be under way
		return fault.Mark(fault.Unavailable, context.Cause(ctx))
	}
	done, s := make(chan error, 1), c.server
	go func() { done <- exchange() }()
	for patience := s.config.Serve.StallTime.Duration; ; patience = time.Second {
		select {
		case err := <-done:
			return err
		case <-ctx.Done():
			return fault.Mark(ctx.Err(), context.Cause(ctx))
		case <-time.After(patience):
			if s.mover.Waiting()+s.transfers.Waiting()+s.others.Waiting() > 0 {
				c.abort(fault.Errorf(fault.Unavailable, "the command's input or output stood still for %s while others were waiting", s.config.Serve.StallTime))
			}
		}
	}
}

func (c *call) send(r *ftapb.Report) error {
	err := c.await(c.heard, func() error { return c.stream.Send(r) })
	if err != nil {
		c.abort(err)
	}
	return err
}

// add queues an item for the client or, with nil, sends what there is.
func (c *call) add(item *ftapb.Item) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if item != nil {
		if c.pending, c.size = append(c.pending, item), c.size+proto.Size(item); c.size < wire.Chunk {
			return nil
		}
	}
	report := &ftapb.Report{Items: c.pending}
	if now := c.watch.Meter.Read(); now != c.told {
		report.Progress, c.told = wire.FromProgress(now), now
	} else if len(c.pending) == 0 {
		return nil
	}
	c.pending, c.size = nil, 0
	return c.send(report)
}

// Write sends a file's data.
func (c *call) Write(data []byte) (int, error) {
	return len(data), c.add(&ftapb.Item{Item: &ftapb.Item_Data{Data: slices.Clone(data)}})
}

// finish sends a summary, and passes on the call's error.
func (c *call) finish(summary *ftapb.Item, err error) error {
	c.line.note("outcome", summary)
	return cmp.Or(err, c.add(summary))
}

func (c *call) summarise(s fta.Summary, err error) error {
	return c.finish(&ftapb.Item{Item: &ftapb.Item_Summary{Summary: wire.FromSummary(s)}}, err)
}

func (c *call) expect(sightings ...*ftapb.Sighting) error {
	for _, s := range sightings {
		if err := c.Expect(wire.ToDirIdentity(s)); err != nil {
			return err
		}
	}
	return nil
}
