package mover

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"nlda/internal/base/busy"
	"nlda/internal/base/fault"
	"nlda/internal/core/access"
	"nlda/internal/core/handle"
	"nlda/internal/core/report"
)

// As returns a handle for a caller, which is valid until ctx ends or release is called. Owners and modes apply to every caller but
// root and the daemon's own user, and local files are accessed with the caller's ids. An error from release means that a GPU was
// found to give wrong results meanwhile, so the results of the calls cannot be trusted.
func (m *Mover) As(ctx context.Context, c access.Caller) (a *handle.Handle, release func() error) {
	begun := m.begin(ctx, c, c.UID)
	// A cancelled call has time to tidy up, but must not hang on a child process that its user has stopped.
	stopWatching := context.AfterFunc(ctx, func() { time.AfterFunc(report.GraceTime+time.Second, begun.handle.Files().Close) })
	return begun.handle, func() error {
		stopWatching()
		return begun.release()
	}
}

// call is one caller's use of the daemon.
type call struct {
	handle  *handle.Handle
	release func() error
	// fileCalls counts the calls on local files that have ended.
	fileCalls atomic.Int64
	abandoned atomic.Bool
}

// abandon makes a call that cannot be ended harmless, and frees what others need. From now on it commits no file to the catalog,
// and begins no change to a local name.
func (c *call) abandon() {
	c.abandoned.Store(true)
	c.handle.Pool().Abandon()
	go c.handle.Files().Close() // which waits if the process is still starting
}

func (c *call) checkNotAbandoned() error {
	if c.abandoned.Load() {
		return fault.Mark(fault.Unavailable, ErrAbandoned)
	}
	return nil
}

// begin begins a call, which uses the share of the memory that belongs to the user id memoryOf.
func (m *Mover) begin(ctx context.Context, c access.Caller, memoryOf uint32) *call {
	if m.replaced.Load() { // the old catalog would only refuse the call, so it is worth waiting to see whether there is a new one by now
		m.refreshing.Lock()
		m.retryAt = time.Time{}
		m.refresh(ctx)
		m.refreshing.Unlock()
	}
	shared := m.enter(ctx)
	c.Umask &= 0o777
	user := access.Restricted(c)
	if c.UID == 0 || c.UID == shared.self.User().Caller().UID {
		user = access.Unrestricted(c)
	}
	c.Umask &^= 0o700 // a get must be able to use the local files that it makes
	begun, files := new(call), m.host.Files(c)
	if files != nil {
		for _, clock := range []**busy.Clock{&files.Clocks.Metadata, &files.Clocks.Read, &files.Clocks.Write} {
			*clock = (*clock).Counting(&begun.fileCalls)
		}
	}
	a := shared.stores.For(handle.Share{User: user, Files: files, Pool: m.pool.For(memoryOf), Pacer: m.pacer})
	begun.handle = a.WithWriteCheck(begun.checkNotAbandoned)
	doubted := doubtedGPUs(a)
	begun.release = sync.OnceValue(func() error {
		files.Close()
		defer shared.leave()
		if now := doubtedGPUs(a); len(now) > len(doubted) { // another call has caught it, but this one may have used it too
			return errors.Join(now...)
		}
		return nil
	})
	return begun
}

func doubtedGPUs(a *handle.Handle) (doubts []error) {
	for _, device := range a.CodecStatus().Devices {
		if device.Doubt != nil {
			doubts = append(doubts, device.Doubt)
		}
	}
	return doubts
}

// scheduledTasks is the id whose share of the memory scheduled tasks use. No user can have it.
const scheduledTasks = 1<<32 - 1

// RunIfDue runs the named scheduled task as the daemon's own user, unless a daemon is running it or has finished it within the
// interval every. It reports whether it ran the task. do gets what As returns, and need not call release.
func (m *Mover) RunIfDue(ctx context.Context, name string, every time.Duration, do func(a *handle.Handle, release func() error) error) (bool, error) {
	begun := m.begin(ctx, access.Self(), scheduledTasks)
	a, release := begun.handle, begun.release
	defer func() { _ = release() }() // the task could call release itself, and a GPU's failure is logged anyway
	return a.Catalog().Daemons().RunIfDue(ctx, name, every, a.Config().Serve.Lease.Duration, func() error { return do(a, release) })
}

// RunShared is RunIfDue for a task that all daemons share. daemonstore.Store.RunShared describes it.
func (m *Mover) RunShared(ctx context.Context, name string, every time.Duration, do func(a *handle.Handle, release func() error, leads bool) error) (bool, error) {
	begun := m.begin(ctx, access.Self(), scheduledTasks)
	a, release := begun.handle, begun.release
	defer func() { _ = release() }() // as in RunIfDue
	return a.Catalog().Daemons().RunShared(ctx, name, every, a.Config().Serve.Lease.Duration, func(leads bool) error { return do(a, release, leads) })
}
