package client

import (
	"context"
	"errors"
	"io"
	"math/rand/v2"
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
	// restartTime is how long a wait for a job keeps trying to reconnect when no daemon answers.
	restartTime = 2 * time.Minute
	// longestPause is the longest time between two tries of a call that is refused.
	longestPause = 30 * time.Second
)

// retryRule says when a call may be made again on another daemon. Any call may be, if the daemon refused it before it began.
type retryRule int

const (
	retryNever      retryRule = iota // a second try might do the work twice
	retryIfNotBegun                  // it consumes input that cannot be read again
	retryIfNoOutput                  // it only reads, but its output cannot be taken back
	retryAlways                      // a second try resumes the work, or repeats it harmlessly
	retryAndWait                     // like retryAlways, and the client waits for a daemon to come back
)

// errComplete is what a call's open function returns if earlier attempts have done all of the work.
var errComplete = errors.New("nothing is left to do")

type reports interface {
	Recv() (*ftapb.Report, error)
}

// call is one call, and what to do with its reports.
type call struct {
	retry retryRule
	watch fta.Watch
	open  func(context.Context) (reports, error)
	// begun, if set, is called once the daemon has begun it.
	begun func(context.Context)
	// visit, if set, gets all items but events.
	visit func(*ftapb.Item) error
}

// attempt is how far a call got on one daemon.
type attempt struct {
	begun     bool // the daemon has sent its first report
	gotOutput bool // a report has had items
	lost      bool // the connection has failed
	// tooOld says that the daemon is too old for the call, which was not sent.
	tooOld bool
}

// do makes a call. With Options.OnRefusal it repeats a call that is refused for now, and outlasts a restart of the daemons meanwhile.
func (c *Client) do(ctx context.Context, k call) error {
	began := time.Now()
	at, err := c.doOnAnyDaemon(ctx, k)
	refused := func() bool { return errors.Is(err, fault.Unavailable) && k.mayRepeat(at) && ctx.Err() == nil }
	if c.opts.OnRefusal == nil || !refused() || c.conn == nil {
		return err
	}
	c.opts.OnRefusal(err)
	for answered := time.Now(); refused() && time.Since(answered) < restartTime; {
		// The pauses are random, so that the tasks of a large array do not all ask at once.
		pause := min(time.Second/2+time.Since(began)/4, longestPause)
		if pace.Sleep(ctx, pause/2+rand.N(pause/2)) != nil {
			return stopped(ctx)
		}
		at, err = c.doOnAnyDaemon(ctx, k)
		if c.conn != nil {
			answered = time.Now()
		}
	}
	return err
}

// mayRepeat reports whether the call's rule lets it be made again after an attempt.
func (k call) mayRepeat(at attempt) bool {
	return k.retry >= retryAlways || k.retry == retryIfNoOutput && !at.gotOutput || k.retry == retryIfNotBegun && !at.begun
}

// doOnAnyDaemon makes a call, and goes on to the next daemon where it may. It returns how far the last attempt got.
func (c *Client) doOnAnyDaemon(ctx context.Context, k call) (attempt, error) {
	outOfReach := map[int]error{} // why a daemon cannot reach the call's files, by its index
	for tries := 1; ; tries++ {
		if c.conn == nil {
			if err := c.reconnect(ctx, k.retry == retryAndWait, outOfReach); err != nil {
				return attempt{}, err
			}
		}
		at, err := c.try(ctx, k)
		draining, passedOn := errors.Is(err, wire.ErrDraining), errors.Is(err, wire.ErrOutOfReach)
		if !at.lost && !at.tooOld && !draining && !passedOn {
			return at, err
		}
		if passedOn {
			outOfReach[c.current] = err
		}
		c.leave()
		safe := at.tooOld || draining && !at.begun || k.mayRepeat(at)
		switch {
		case !safe || ctx.Err() != nil:
			return at, err
		case len(outOfReach) == len(c.opts.Servers):
			return at, c.noDaemon(outOfReach)
		case passedOn:
			tries-- // that daemon is not tried again, so this cannot go on for ever
		case tries >= len(c.opts.Servers) && k.retry != retryAndWait:
			return at, err
		}
		// A site may have movers that lack some file systems, which is no cause for a warning.
		if c.opts.OnFailover != nil && at.begun && errors.Is(err, fault.Unavailable) {
			c.opts.OnFailover(err)
		}
	}
}

func (c *Client) reconnect(ctx context.Context, patient bool, outOfReach map[int]error) error {
	for began := time.Now(); ; {
		err := c.connectAny(ctx, outOfReach)
		if !patient || !errors.Is(err, fault.Unavailable) || time.Since(began) > restartTime || pace.Sleep(ctx, time.Second/2) != nil {
			return err
		}
	}
}

func (c *Client) try(ctx context.Context, k call) (at attempt, err error) {
	// Once the call has begun, the end of ctx sends an Interrupt rather than cancelling the stream, so that the daemon can still
	// report what it has done.
	live, cut := context.WithCancel(context.WithoutCancel(ctx))
	defer cut()
	stopWatching := context.AfterFunc(ctx, cut)
	defer func() { stopWatching() }()
	stream, err := k.open(live)
	if errors.Is(err, errTooOld) {
		at.tooOld = true
		return at, err
	} else if errors.Is(err, errComplete) {
		return at, nil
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
				_, _ = api.Interrupt(live, &ftapb.InterruptRequest{Call: report.GetCall(), Cause: []byte(context.Cause(ctx).Error())}) // the call's own status has the outcome
			})
			if k.begun != nil {
				k.begun(live)
			}
		}
		at.gotOutput = at.gotOutput || len(report.GetItems()) > 0
		if err := k.deliver(report); err != nil {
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

func (k call) deliver(report *ftapb.Report) error {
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

// visitEach returns a visitor for the items of one kind. It ignores other kinds, which later releases may send.
func visitEach[Message comparable, Value any](get func(*ftapb.Item) Message, read func(Message) Value, visit func(Value) error) func(*ftapb.Item) error {
	return func(item *ftapb.Item) error {
		var none Message
		if m := get(item); m != none {
			return visit(read(m))
		}
		return nil
	}
}

// lastItem makes a call, and returns its last item of one kind. All items still go to the call's own visitor.
func lastItem[Message comparable, Value any](ctx context.Context, c *Client, k call, get func(*ftapb.Item) Message, read func(Message) Value) (value Value, err error) {
	other, keep := k.visit, visitEach(get, read, func(v Value) error { value = v; return nil })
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
	return lastItem(ctx, c, k, (*ftapb.Item).GetSummary, wire.ToSummary)
}

// opener returns a call's open function for a method that takes one request. The function uses the daemon that the client is
// connected to when it is called.
func opener[Request any](c *Client, method func(ftapb.ArchiveClient, context.Context, *Request, ...grpc.CallOption) (grpc.ServerStreamingClient[ftapb.Report], error),
	request *Request,
) func(context.Context) (reports, error) {
	return func(ctx context.Context) (reports, error) {
		if err := c.checkRevision(request); err != nil {
			return nil, err
		}
		return method(c.api, ctx, request)
	}
}
