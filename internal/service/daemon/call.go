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
	"nlda/internal/base/fault"
	"nlda/internal/base/pace"
	"nlda/internal/service/wire"
	ftapb "nlda/proto"
)

// reportEvery is the longest that items and progress are held back to fill a report.
const reportEvery = 100 * time.Millisecond

// callClass says which slot a call needs before it can run, and who may make it.
type callClass int

const (
	classLight    callClass = iota // it takes a brief slot, and a slow one if it lasts
	classTransfer                  // it moves data, and takes one of the transfers' slots
	classFetch                     // it reads a long range for a mount, and takes one of those calls' slots
	classWait                      // it takes no slot, and ends at once when the daemon drains
	classAdmin                     // only admins may make it, and it takes one of their slots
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
	audit  *auditLine
	// ctx ends when the call is to stop its work. connected ends when no more reports can be sent to the client.
	ctx, connected context.Context
	abort          context.CancelCauseFunc
	watch          fta.Watch

	mu           sync.Mutex
	pending      []*ftapb.Item
	size         int
	sentProgress fta.Progress
}

// run waits for a slot for a call, and then runs its body with the caller's view of the archive.
func (s *server) run(stream reports, class callClass, body func(*call) error) error {
	return s.runOn(nil, stream, class, body)
}

// runOn is run for a call that uses some local paths. If their file system hangs, it returns while the body is still stuck, so that
// the call's slot is free and its client can go to another daemon.
func (s *server) runOn(paths []string, stream reports, class callClass, body func(*call) error) error {
	caller, err := s.callerIn(stream.Context())
	if err != nil {
		return err
	} else if class == classAdmin && !caller.Admin {
		return fault.Errorf(fault.Denied, "permission denied: this needs root or the daemon's admin group")
	}
	c := &call{server: s, stream: stream, audit: stream.Context().Value(auditKey{}).(*auditLine)}
	c.connected, c.abort = context.WithCancelCause(stream.Context())
	defer c.abort(nil)
	release, err := s.awaitTurn(c, class, caller.UID)
	if err != nil {
		return err
	}
	defer release()
	ending := s.stopping
	if class == classWait {
		ending = s.draining
	}
	var interrupt context.CancelCauseFunc
	c.ctx, interrupt = context.WithCancelCause(c.connected)
	defer interrupt(nil)
	defer context.AfterFunc(ending, func() { interrupt(wire.ErrDraining) })()
	id := s.lastCall.Add(1)
	defer sessionOf(c.ctx).register(id, interrupt)()
	if err := c.send(&ftapb.Report{Call: id}); err != nil {
		return err
	}

	c.watch = fta.Watch{Meter: new(fta.Meter), OnEvent: func(e fta.Event) {
		_ = c.add(&ftapb.Item{Item: &ftapb.Item_Event{Event: wire.FromEvent(e)}}) // it fails only if the call has been stopped
	}}
	c.sentProgress = c.watch.Meter.Read()
	ticking, stopTicking := context.WithCancel(c.connected)
	defer stopTicking()
	var ticker sync.WaitGroup
	ticker.Go(func() {
		for pace.Sleep(ticking, reportEvery) == nil {
			_ = c.add(nil) // a failure aborts the call, and so ends this loop
		}
	})
	began := time.Now()
	if len(paths) > 0 {
		err = s.mover.Run(c.ctx, caller, paths, func(_ context.Context, a *fta.Archive) error { // c.ctx ends when runOn returns
			c.Archive = a
			return body(c)
		})
	} else {
		c.Archive = s.mover.As(c.ctx, caller)
		err = body(c)
		if closeErr := c.Close(); err == nil {
			err = closeErr
		}
	}
	stopTicking()
	ticker.Wait()
	if fault.KindOf(err) == fault.KindOf(errDraining) && (errors.Is(context.Cause(c.ctx), wire.ErrDraining) || s.mover.CutOffSince(began) != nil) {
		err = fault.Mark(wire.ErrDraining, err)
	}
	if sendErr := c.add(nil); sendErr != nil {
		return sendErr
	}
	return err
}

func (s *server) awaitTurn(c *call, class callClass, uid uint32) (release func(), err error) {
	ctx, cancel := context.WithCancel(c.connected)
	defer cancel()
	defer context.AfterFunc(s.draining, cancel)()
	release, err = s.slots.acquire(ctx, class, uid, c.abort)
	if err != nil && s.draining.Err() != nil {
		return nil, errDraining
	}
	return release, err
}

// register lets the connection's Interrupt requests stop a call, until unregister is called.
func (in *session) register(id uint64, interrupt context.CancelCauseFunc) (unregister func()) {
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

// await runs an exchange with the client. A call that waits for its client holds memory and a slot. So it is aborted if the
// exchange has taken longer than stall_time and other calls are waiting.
func (c *call) await(ctx context.Context, exchange func() error) error {
	if ctx.Err() != nil { // the last exchange may still be under way
		return fault.Mark(fault.Unavailable, context.Cause(ctx))
	}
	done, s := make(chan error, 1), c.server
	go func() { done <- exchange() }()
	for wait := s.config.Serve.StallTime.Duration; ; wait = time.Second {
		select {
		case err := <-done:
			return err
		case <-ctx.Done():
			return fault.Mark(ctx.Err(), context.Cause(ctx))
		case <-time.After(wait):
			if s.mover.Waiting()+s.slots.transfers.Waiting()+s.slots.waitingOthers() > 0 {
				c.abort(busy("the command's input or output stood still for %s while others were waiting", s.config.Serve.StallTime))
			}
		}
	}
}

func (c *call) send(r *ftapb.Report) error {
	err := c.await(c.connected, func() error { return c.stream.Send(r) })
	if err != nil {
		c.abort(err)
	}
	return err
}

// add queues an item for the client, and sends a report when one is full. With a nil item it sends whatever is queued.
func (c *call) add(item *ftapb.Item) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if item != nil {
		c.pending, c.size = append(c.pending, item), c.size+proto.Size(item)
		if c.size < wire.Chunk {
			return nil
		}
	}
	report := &ftapb.Report{Items: c.pending}
	if now := c.watch.Meter.Read(); now != c.sentProgress {
		report.Progress, c.sentProgress = wire.FromProgress(now), now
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

// finish adds a summary to the audit line and sends it, even if the call has failed. It returns the call's error, or else that of
// sending.
func (c *call) finish(summary *ftapb.Item, err error) error {
	c.audit.note("outcome", summary)
	sendErr := c.add(summary)
	return cmp.Or(err, sendErr)
}

func (c *call) summarise(s fta.Summary, err error) error {
	return c.finish(&ftapb.Item{Item: &ftapb.Item_Summary{Summary: wire.FromSummary(s)}}, err)
}
