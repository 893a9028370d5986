package mover

import (
	"context"
	"errors"
	"sync"
	"time"

	"nlda/internal/core/access"
	"nlda/internal/core/handle"
	"nlda/internal/core/report"
)

// As returns a handle for a caller, which is valid until ctx ends or release is called. Owners and modes apply to every caller but
// root and the daemon's own user, and local files are accessed with the caller's ids. An error from release means that a GPU was
// found to give wrong results meanwhile, so the results of the calls cannot be trusted.
func (m *Mover) As(ctx context.Context, c access.Caller) (a *handle.Handle, release func() error) {
	return m.as(ctx, c, c.UID)
}

// as is like As, but uses the share of the memory that belongs to the user id memoryOf.
func (m *Mover) as(ctx context.Context, c access.Caller, memoryOf uint32) (a *handle.Handle, release func() error) {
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
	files := m.host.Files(c)
	a = shared.stores.For(handle.Share{User: user, Files: files, Pool: m.pool.For(memoryOf), Pacer: m.pacer})

	// A cancelled call has time to tidy up, but must not hang on a child process that its user has stopped.
	stopWatching := context.AfterFunc(ctx, func() { time.AfterFunc(report.GraceTime+time.Second, files.Close) })
	doubted := doubtedGPUs(a)
	return a, sync.OnceValue(func() error {
		stopWatching()
		files.Close()
		defer shared.leave()
		if now := doubtedGPUs(a); len(now) > len(doubted) { // another call has caught it, but this one may have used it too
			return errors.Join(now...)
		}
		return nil
	})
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
	a, release := m.as(ctx, access.Self(), scheduledTasks)
	defer func() { _ = release() }() // the task could call release itself, and a GPU's failure is logged anyway
	return a.Catalog().Daemons().RunIfDue(ctx, name, every, a.Config().Serve.Lease.Duration, func() error { return do(a, release) })
}
