package mover

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"nlda/internal/catalog"
	"nlda/internal/core/handle"
	"nlda/internal/host/keyfile"
	"nlda/internal/host/posix"
)

const (
	// keyringCheck is how often a daemon runs the config's keyring command to look for changed keys. catalogCheck is how often it
	// checks whether the catalog has been replaced.
	keyringCheck, catalogCheck = time.Minute, 200 * time.Millisecond
	// retryOpen is how long a daemon waits after it has failed to reopen the archive.
	retryOpen = 10 * time.Second
	// retryReplaced is shorter, since no call can be served while the catalog is gone.
	retryReplaced = time.Second
	// retryCutOff spares the monitors, since a whole host may be on their blocklist for a long time.
	retryCutOff = 3 * time.Second
	// statTime is how long a caller waits for a look at the config and the keyring.
	statTime = 2 * time.Second
)

// opened is an open archive with a count of its users. It is closed when the last of them leaves.
type opened struct {
	stores *handle.Stores
	self   *handle.Handle
	users  atomic.Int64
}

func (o *opened) leave() {
	if o.users.Add(-1) == 0 {
		_ = o.stores.Close() // all that it has written is durable already
	}
}

func newOpened(s *handle.Stores) *opened {
	o := &opened{stores: s, self: s.ForSelf()}
	o.users.Store(1)
	return o
}

// fileStates returns a text that changes whenever the config file or the keyring does.
func fileStates(a *handle.Handle) (states string) {
	for _, path := range []string{a.Config().File, a.Config().Keyring} {
		st, _ := posix.StatPath(path) // not being there is a state too
		states += fmt.Sprint(st.Inode, st.Size, st.CTime.UnixNano(), ";")
	}
	return states
}

// fileStatesInTime is fileStates, unless their file system hangs. Then the daemon goes on with what it has.
func (m *Mover) fileStatesInTime(a *handle.Handle) (states string, answered bool) {
	if m.stuck != nil && len(m.stuck) == 0 {
		return "", false
	}
	result := make(chan string, 1)
	go func() { result <- fileStates(a) }()
	select {
	case states = <-result:
		m.stuck = nil
	case <-time.After(statTime):
		m.stuck = result
		m.log.Warn("the file system of the config or the keyring does not answer, so changes to them are not seen")
	}
	return states, m.stuck == nil
}

// keysChanged reports whether the keyring has gained or lost a key since Open.
func keysChanged(ctx context.Context, a *handle.Handle) bool {
	ring, err := keyfile.Read(ctx, a.Config())
	if err != nil {
		return false
	}
	held := a.Stripes().Ring
	return len(held.Used()) > 1 || len(ring.Keys()) != len(held.Keys()) || catalog.CheckKeyring(held, ring.Keys()) != nil
}

func (o *opened) cutOff() error {
	if cluster := o.self.Cluster(); cluster != nil {
		return cluster.CutOff()
	}
	return nil
}

// CutOffSince says why the daemon cannot reach the cluster, or could not at some time after t. Otherwise it returns nil.
func (m *Mover) CutOffSince(t time.Time) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.reconnected.After(t) {
		return m.lastCutOff
	}
	return m.current.cutOff()
}

// enter returns the current archive, reopened if need be. The caller must call its leave method.
func (m *Mover) enter(ctx context.Context) *opened {
	if m.refreshing.TryLock() {
		m.refresh(ctx)
		m.refreshing.Unlock()
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.current.users.Add(1)
	return m.current
}

// refresh reopens the archive if the config, the keyring or the catalog has changed, or the cluster is out of reach. If that fails, as
// it may while the config is being edited, the old archive stays in use. That is as safe as a long command that began before the change.
func (m *Mover) refresh(ctx context.Context) {
	old, now := m.current, time.Now()
	states, answered := m.fileStatesInTime(old.self)
	if !answered {
		return
	}
	if old.self.Config().KeyringCommand != "" && now.After(m.askAt) && m.asking.CompareAndSwap(false, true) {
		// No caller waits for the command, since it cannot start while this process has a file open on a file system that hangs.
		m.askAt = now.Add(keyringCheck)
		old.users.Add(1)
		go func() {
			defer m.asking.Store(false)
			defer old.leave()
			if keysChanged(context.WithoutCancel(ctx), old.self) {
				m.staleKeys.Store(true)
			}
		}()
	}
	if m.staleKeys.Swap(false) {
		m.files = ""
	}
	cutOff := old.cutOff()
	if cutOff == nil && now.After(m.lookAt) {
		m.lookAt = now.Add(catalogCheck)
		m.replaced.Store(old.self.Catalog().NeedsReopening(ctx))
		if m.replaced.Load() && m.retryAt.After(now.Add(retryReplaced)) {
			m.retryAt = now.Add(retryReplaced)
		}
	}
	if states == m.files && !m.replaced.Load() && cutOff == nil || now.Before(m.retryAt) {
		return
	}
	fresh, err := m.host.Open(context.WithoutCancel(ctx))
	if err == nil && fresh.ForSelf().ArchiveID() != old.self.ArchiveID() {
		err = errors.Join(errors.New("the config is now that of another archive"), fresh.Close())
	}
	if err != nil && cutOff != nil {
		m.retryAt = time.Now().Add(retryCutOff)
		if m.reconnectErr != err.Error() {
			m.reconnectErr = err.Error()
			m.log.Warn("this daemon is cut off from the cluster, and keeps trying to reconnect", "cause", cutOff, "error", err)
		}
		return
	} else if err != nil {
		m.retryAt = time.Now().Add(retryOpen)
		m.log.Warn("the config, the keyring or the catalog has changed, but the archive cannot be opened anew", "error", err)
		return
	}
	m.mu.Lock()
	m.current, m.files = newOpened(fresh), states
	m.replaced.Store(false)
	if cutOff != nil {
		m.lastCutOff, m.reconnected, m.reconnectErr = cutOff, time.Now(), ""
		m.log.Info("reconnected to the cluster", "cause", cutOff)
	}
	m.mu.Unlock()
	old.leave()
}
