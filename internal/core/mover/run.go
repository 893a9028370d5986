package mover

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"time"

	"nlda/internal/base/fault"
	"nlda/internal/core/access"
	"nlda/internal/core/handle"
	"nlda/internal/core/report"
	"nlda/internal/host/mounts"
)

const (
	// A daemon looks at its work ticksInLease times in a lease, but no more often than every minTick.
	ticksInLease, minTick = 10, 200 * time.Millisecond
	// stopTime is how long work may take to end once it is told to stop.
	stopTime = report.GraceTime + 2*time.Second
	// expendableTicks is how long expendable work may stand still on a file system that answers.
	expendableTicks = 10 * mounts.HungTicks
	// maxPaths bounds the paths of one piece of work whose file systems are watched.
	maxPaths = 256
)

var (
	// ErrOutOfReach marks a failure to reach local files that another daemon may be able to reach.
	ErrOutOfReach = errors.New("this daemon cannot reach the files")
	// ErrAbandoned marks the failure of work that has not ended. Like that of a frozen daemon, it may wake at any time and finish
	// the system calls that it is in.
	ErrAbandoned = errors.New("the work was abandoned")
)

// HungError says that work needs a file system that has stopped answering. It is ErrOutOfReach and fault.Unavailable.
type HungError struct{ Mount string }

func (e HungError) Error() string {
	return fmt.Sprintf("the file system at %s hangs on the mover %s", e.Mount, HostName())
}

func (HungError) Unwrap() []error { return []error{ErrOutOfReach, fault.Unavailable} }

// Work is something to do with a caller's local files.
type Work struct {
	Caller access.Caller
	// Paths are the local paths that it uses. If none of them is relative, the work gets no working directory, which could hang too.
	Paths []string
	// Expendable work is also abandoned if it stands still for long on a file system that answers.
	Expendable bool
	// Do gets what As returns, and need not call release.
	Do func(ctx context.Context, a *handle.Handle, release func() error) error
}

// Hung returns the mount points of the file systems that hang.
func (m *Mover) Hung() []string { return m.mounts.Hung() }

// Run does some work and returns its error, or refuses it with a HungError.
//
// A system call cannot be cancelled, so Run abandons work that is stuck, and returns ErrAbandoned. Work is stuck if it has not ended
// soon after ctx has, or if none of its calls on files has ended for a while and a probe of one of its file systems has not either.
// In the second case the error is also a HungError. One long call, such as the read of a file that is on tape, is not a hang.
func (m *Mover) Run(ctx context.Context, w Work) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	if !slices.ContainsFunc(w.Paths, func(path string) bool { return !filepath.IsAbs(path) }) {
		w.Caller.Dir = ""
	}
	c, ended := m.begin(ctx, w.Caller, w.Caller.UID), make(chan error, 1)
	route := m.mounts.Route(w.absolutePaths(), c.handle.Files().PeekLink)
	go func() {
		var err error
		if mount := route.KnownHung(); mount != "" {
			err = HungError{mount}
		} else {
			err = w.Do(ctx, c.handle, c.release)
		}
		_ = c.release() // Do has called it if the result matters
		ended <- err
	}()
	abandon := func(why error) error {
		c.abandon()
		cancel(why)
		return fault.Mark(ErrAbandoned, why)
	}

	var ticks, overdue <-chan time.Time
	if c.handle.Files() != nil { // without an agent, the calls on files are not counted
		ticker := time.NewTicker(m.mounts.Tick())
		defer ticker.Stop()
		ticks = ticker.C
	}
	for stopped, calls, idle := ctx.Done(), int64(0), 0; ; {
		select {
		case err := <-ended:
			return err
		case <-stopped:
			stopped, overdue = nil, time.After(stopTime)
		case <-overdue:
			return abandon(report.ExplainStop(ctx, ctx.Err()))
		case <-ticks:
			if now := c.fileCalls.Load(); now != calls {
				calls, idle = now, 0
				continue
			}
			idle++
			if mount := route.Probe(); mount != "" && idle >= mounts.HungTicks {
				return abandon(HungError{mount})
			} else if w.Expendable && idle >= expendableTicks {
				return abandon(fault.Errorf(fault.Unavailable, "a call on a file does not end on the mover %s", HostName()))
			}
		}
	}
}

func (w Work) absolutePaths() (paths []string) {
	for _, path := range w.Paths[:min(len(w.Paths), maxPaths)] {
		if !filepath.IsAbs(path) {
			path = w.Caller.Dir + "/" + path
		}
		paths = append(paths, path)
	}
	return paths
}
