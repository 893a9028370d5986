package fta

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"nlda/gpu"
	"nlda/internal/base/pace"
	"nlda/internal/core/access"
	"nlda/internal/core/report"
	"nlda/internal/host/posix"
	"nlda/internal/stripes/stripeio"
)

const (
	// moverStripes is how many stripes a mover has room for, unless the config says.
	moverStripes = 8
	// keyringCheck is how often a mover asks for a keyring that is behind a command.
	keyringCheck = time.Minute
	retryOpen    = 10 * time.Second
	// retryReplaced is shorter, since no call can be served while the catalog is gone.
	retryReplaced = time.Second
)

// MoverOptions changes how a Mover works.
type MoverOptions struct {
	// Name is how jobs know it. It is the host's short name by default, as in Slurm.
	Name string
	// Rate limits the bytes of files that it moves in a second, unless it is zero.
	Rate int64
	// Codec overrides the config's, unless it is empty.
	Codec gpu.Mode
	// Log is told of jobs that end, and of trouble that no call hears of.
	Log *slog.Logger
}

// Mover keeps an archive open for the calls of many users, who share its memory evenly, and works on jobs. It opens the archive
// anew when the config or the keyring has changed, or the catalog is replaced. A program that has one must call RunAgent first thing.
type Mover struct {
	name  string
	pace  *pace.Pacer
	pool  *stripeio.Pool
	wake  chan struct{}
	log   *slog.Logger
	codec OpenOption

	mu      sync.Mutex
	current *opened

	// Whoever has refreshing has the rest: the state of the config and the keyring at the last Open, and when to look again.
	refreshing             sync.Mutex
	files                  string
	askAt, lookAt, retryAt time.Time
	// replaced says that the catalog has been, or names another key to seal with.
	replaced atomic.Bool
}

// opened is an open archive, which is closed when the last to use it has done.
type opened struct {
	*Archive
	users atomic.Int64
}

func (o *opened) leave() {
	if o.users.Add(-1) == 0 {
		_ = o.Close() // all that it has written is durable already
	}
}

// RunAgent returns at once, unless this process is the child through which a Mover reaches a user's files. Then it never does.
func RunAgent() { posix.ServeAsAgent() }

// OpenMover is Open for a daemon.
func OpenMover(ctx context.Context, configPath string, opts MoverOptions) (*Mover, error) {
	log := cmp.Or(opts.Log, slog.Default())
	codec := measured(WithCodec(opts.Codec, func(err error) { log.Error("a GPU was given up", "error", err) }))
	a, err := Open(ctx, configPath, codec)
	if err != nil {
		return nil, err
	}
	budget, one := int(a.config.Memory), a.config.Geometry().Full().BufferSize()
	if budget == 0 {
		budget = max(moverStripes*one, a.config.StripeMemory())
	}
	reserve := 0
	if budget >= 3*one { // so that one transfer can still have two
		reserve = one
	}
	m := &Mover{
		name: cmp.Or(opts.Name, shortHostname()), pace: &pace.Pacer{Rate: opts.Rate}, pool: stripeio.NewSharedPool(budget, reserve),
		wake: make(chan struct{}, 1), log: log, codec: codec,
	}
	m.current, m.files = newOpened(a), a.fileStates()
	return m, nil
}

func newOpened(a *Archive) *opened {
	o := &opened{Archive: a}
	o.users.Store(1)
	return o
}

func (a *Archive) fileStates() (states string) {
	for _, path := range []string{a.config.File, a.config.Keyring} {
		st, _ := posix.StatPath(path) // not being there is a state too
		states += fmt.Sprint(st.Inode, st.Size, st.CTime.UnixNano(), ";")
	}
	return states
}

// enter returns the archive as it is now, which the caller must leave.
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

// refresh opens the archive anew if need be. If it cannot, as while the config is being edited, the old one serves on: that is
// as safe as a command that has run for long.
func (m *Mover) refresh(ctx context.Context) {
	old, now := m.current, time.Now()
	states := old.fileStates()
	if old.config.KeyringCommand != "" && now.After(m.askAt) {
		if m.askAt = now.Add(keyringCheck); old.keysChanged(ctx) {
			m.files = ""
		}
	}
	if now.After(m.lookAt) {
		m.lookAt = now.Add(jobPoll)
		if m.replaced.Store(old.catalog.NeedsReopening(ctx)); m.replaced.Load() && m.retryAt.After(now.Add(retryReplaced)) {
			m.retryAt = now.Add(retryReplaced)
		}
	}
	if states == m.files && !m.replaced.Load() || now.Before(m.retryAt) {
		return
	}
	fresh, err := Open(context.WithoutCancel(ctx), old.config.File, m.codec)
	if err == nil && fresh.stripes.Ring.Archive() != old.stripes.Ring.Archive() {
		err = errors.Join(errors.New("the config is now that of another archive"), fresh.Close())
	}
	if err != nil {
		m.retryAt = time.Now().Add(retryOpen)
		m.log.Warn("the config, the keyring or the catalog has changed, but the archive cannot be opened anew", "error", err)
		return
	}
	m.mu.Lock()
	m.current, m.files = newOpened(fresh), states
	m.replaced.Store(false)
	m.mu.Unlock()
	old.leave()
}

// As returns the archive as a caller has it, until ctx ends or it is closed. Owners and modes bind all but root and the mover's
// own user, and local files are reached with the caller's ids. Whether the caller may make an admin's calls is not checked.
// An error from its Close puts its calls in doubt.
func (m *Mover) As(ctx context.Context, c access.Caller) *Archive {
	if m.replaced.Load() { // the old one would only refuse the call, so it is worth waiting to see whether there is a new one by now
		m.refreshing.Lock()
		m.retryAt = time.Time{}
		m.refresh(ctx)
		m.refreshing.Unlock()
	}
	shared := m.enter(ctx)
	a := *shared.Archive
	c.Umask &= 0o777
	a.user, a.pool, a.pace, a.sightings = access.Unrestricted(c), m.pool.For(c.UID), m.pace, new([]posix.DirIdentity)
	if c.UID != 0 && c.UID != shared.user.Caller().UID {
		a.user = access.Restricted(c)
	}
	a.agent, a.submitted = access.NewAgent(c), m.stir
	a.agent.Clocks = a.fileClocks()
	// A cancelled call has time to tidy up, but must not hang on a child that its user has stopped.
	watching := context.AfterFunc(ctx, func() { time.AfterFunc(report.GraceTime+time.Second, a.agent.Close) })
	doubted := a.doubtedGPUs()
	a.release = sync.OnceValue(func() error {
		watching()
		a.agent.Close()
		defer shared.leave()
		if now := a.doubtedGPUs(); len(now) > len(doubted) { // another call has caught it, but this one may have used it too
			return errors.Join(now...)
		}
		return nil
	})
	return &a
}

// Waiting counts the requests that wait for stripe memory.
func (m *Mover) Waiting() int { return m.pool.Waiting() }

// Close frees the mover's memory and, once the archives from As are closed, its connections.
func (m *Mover) Close() {
	m.current.leave()
	m.pool.Close()
}

// Chore runs do with the archive, unless a mover is at the chore of that name or has ended it less than every ago. It reports
// whether it ran.
func (m *Mover) Chore(ctx context.Context, name string, every time.Duration, do func(*Archive) error) (bool, error) {
	a := m.As(ctx, access.Self())
	defer a.Close()
	a.pool = m.pool.For(choreUser)
	return a.catalog.RunIfDue(ctx, name, every, a.config.Serve.Lease.Duration, func() error { return do(a) })
}

// choreUser is an id that no user can have.
const choreUser = 1<<32 - 1
