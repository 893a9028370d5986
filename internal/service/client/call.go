package client

import (
	"context"
	"errors"
	"io"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"nlda/fta"
	"nlda/internal/base/fault"
	"nlda/internal/base/pace"
	"nlda/internal/service/wire"
	ftapb "nlda/proto"
)

const (
	// stopTime is how long a daemon has to end a call that is interrupted.
	stopTime = 18 * time.Second
	// restartTime is how long a wait for a job outlasts the loss of all daemons.
	restartTime = 2 * time.Minute
)

// repeat says when a call may be made again, on another daemon. Any may if the first has refused it before it began.
type repeat int

const (
	never     repeat = iota // it might be done twice
	ifUnbegun               // it uses up its input
	ifUnheard               // it only reads, but its output cannot be taken back
	always                  // a rerun resumes it
	patiently               // the same, and it is worth waiting for a daemon to come back
)

type reports interface {
	Recv() (*ftapb.Report, error)
}

// call is one call, and what to do with its reports.
type call struct {
	repeat repeat
	watch  fta.Watch
	open   func(context.Context) (reports, error)
	// begun, if set, is called once the daemon has begun it.
	begun func(context.Context)
	// visit, if set, gets all items but events.
	visit func(*ftapb.Item) error
}

// attempt is how far a call came on one daemon.
type attempt struct {
	begun, heard, lost bool
	// refused says that the daemon is too old for the call, which was not sent.
	refused bool
}

func (c *Client) do(ctx context.Context, k call) error {
	for tries := 1; ; tries++ {
		if c.conn == nil {
			if err := c.reconnect(ctx, k.repeat == patiently); err != nil {
				return err
			}
		}
		at, err := c.try(ctx, k)
		draining := errors.Is(err, wire.ErrDraining)
		if !at.lost && !at.refused && !draining {
			return err
		}
		_ = c.Close()
		c.at = (c.at + 1) % len(c.opts.Servers)
		safe := at.refused || draining && !at.begun || k.repeat >= always || k.repeat == ifUnheard && !at.heard || k.repeat == ifUnbegun && !at.begun
		if !safe || ctx.Err() != nil || tries >= len(c.opts.Servers) && k.repeat != patiently {
			return err
		}
		if c.opts.OnFailover != nil && at.begun {
			c.opts.OnFailover(err)
		}
	}
}

func (c *Client) reconnect(ctx context.Context, patient bool) error {
	for began := time.Now(); ; {
		err := c.connectAny(ctx)
		if !patient || !errors.Is(err, fault.Unavailable) || time.Since(began) > restartTime || pace.Sleep(ctx, time.Second/2) != nil {
			return err
		}
	}
}

func (c *Client) try(ctx context.Context, k call) (at attempt, err error) {
	// Once the call has begun, ctx interrupts it rather than cuts it off, so that it still tells what it has done.
	live, cut := context.WithCancel(context.WithoutCancel(ctx))
	defer cut()
	stopWatching := context.AfterFunc(ctx, cut)
	defer func() { stopWatching() }()
	stream, err := k.open(live)
	if errors.Is(err, errTooOld) {
		at.refused = true
		return at, err
	}
	for api := c.api; err == nil; {
		var report *ftapb.Report
		if report, err = stream.Recv(); errors.Is(err, io.EOF) && at.begun {
			return at, nil
		} else if err != nil {
			break
		}
		if !at.begun && stopWatching() {
			at.begun, stopWatching = true, context.AfterFunc(ctx, func() {
				time.AfterFunc(stopTime, cut)
				_, _ = api.Interrupt(live, &ftapb.InterruptRequest{Call: report.GetCall(), Cause: []byte(context.Cause(ctx).Error())}) // the call tells
			})
			if k.begun != nil {
				k.begun(live)
			}
		}
		at.heard = at.heard || len(report.GetItems()) > 0
		if err := k.take(report); err != nil {
			return at, err
		}
	}
	switch failure, s := wire.Failure(err), status.Convert(err); {
	case failure != nil:
		return at, failure
	case ctx.Err() != nil:
		return at, stopped(ctx)
	case s.Code() == codes.ResourceExhausted:
		return at, fault.Errorf(fault.Invalid, "daemon %s: the request is past the limit of %d MiB: %s", c.server(), wire.MaxRequest>>20, s.Message())
	case s.Code() == codes.Unimplemented:
		return at, fault.Errorf(fault.Invalid, "daemon %s is of an older release: %s", c.server(), s.Message())
	default:
		at.lost = true
		return at, fault.Errorf(fault.Unavailable, "daemon %s was lost (%s): what was committed is kept", c.server(), s.Message())
	}
}

func (k call) take(report *ftapb.Report) error {
	if p := report.GetProgress(); p != nil && k.watch.Meter != nil {
		k.watch.Meter.Set(wire.ToProgress(p))
	}
	for _, item := range report.GetItems() {
		if e := item.GetEvent(); e != nil && k.watch.OnEvent != nil {
			k.watch.OnEvent(wire.ToEvent(e))
		} else if e == nil && k.visit != nil {
			if err := k.visit(item); err != nil {
				return err
			}
		}
	}
	return nil
}

// each returns a visitor for the items of one kind. Later releases may send others.
func each[Message comparable, Value any](get func(*ftapb.Item) Message, read func(Message) Value, visit func(Value) error) func(*ftapb.Item) error {
	return func(item *ftapb.Item) error {
		var none Message
		if m := get(item); m != none {
			return visit(read(m))
		}
		return nil
	}
}

// last makes a call, and returns its last item of one kind. Others still go to the call's own visitor.
func last[Message comparable, Value any](ctx context.Context, c *Client, k call, get func(*ftapb.Item) Message, read func(Message) Value) (value Value, err error) {
	other, keep := k.visit, each(get, read, func(v Value) error { value = v; return nil })
	k.visit = func(item *ftapb.Item) error {
		if other != nil {
			return errors.Join(keep(item), other(item))
		}
		return keep(item)
	}
	err = c.do(ctx, k)
	return value, err
}

func (c *Client) summary(ctx context.Context, k call) (fta.Summary, error) {
	return last(ctx, c, k, (*ftapb.Item).GetSummary, wire.ToSummary)
}

// by returns the opening of a call that has one request, on whichever daemon the client is with by then.
func by[Request any](c *Client, method func(ftapb.ArchiveClient, context.Context, *Request, ...grpc.CallOption) (grpc.ServerStreamingClient[ftapb.Report], error),
	request *Request,
) func(context.Context) (reports, error) {
	return func(ctx context.Context) (reports, error) {
		if err := c.understands(request); err != nil {
			return nil, err
		}
		return method(c.api, ctx, request)
	}
}
