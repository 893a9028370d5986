// Package mover keeps an archive open in a daemon, shares the host's memory and bandwidth among its callers, and abandons their work
// if it hangs.
package mover

import (
	"cmp"
	"context"
	"log/slog"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"nlda/gpu"
	"nlda/internal/base/pace"
	"nlda/internal/core/access"
	"nlda/internal/core/handle"
	"nlda/internal/host/config"
	"nlda/internal/host/mounts"
	"nlda/internal/host/posix"
	"nlda/internal/host/vmlimit"
	"nlda/internal/stripes/metrics"
	"nlda/internal/stripes/stripeio"
)

// defaultStripes is how many stripes a daemon has memory for, unless the config sets its memory.
const defaultStripes = 8

// Options changes how a Mover works.
type Options struct {
	// Name is the daemon's name in jobs. It is the host's short name by default, as in Slurm.
	Name string
	// Rate limits the bytes of file data that the daemon moves in a second, unless it is zero.
	Rate int64
	// Codec overrides the config's codec, unless it is empty.
	Codec gpu.Mode
	// Log receives the jobs that end, and the failures that are not returned to any caller. The default is slog.Default.
	Log *slog.Logger
}

// Mover keeps an archive open for the calls of many users, who share its memory evenly. It opens the archive anew when the config or
// the keyring has changed, the catalog is replaced, or it is cut off from Ceph.
type Mover struct {
	name    string
	pacer   *pace.Pacer
	pool    *stripeio.Pool
	log     *slog.Logger
	host    Host
	metrics *metrics.Recorder
	mounts  *mounts.Watch

	mu      sync.Mutex
	current *opened
	// lastCutOff is why the archive last had to be reopened to reach the cluster, and reconnected is when that succeeded.
	lastCutOff  error
	reconnected time.Time

	// refreshing guards files, which is the result of fileStates when the archive was last opened, and the times of the next keyring
	// check, catalog check and attempt to reopen.
	refreshing             sync.Mutex
	files                  string
	askAt, lookAt, retryAt time.Time
	// reconnectErr is the last failure to reconnect that was logged. refreshing guards it too.
	reconnectErr string
	// stuck, unless it is nil, will get the result of a fileStates that has not ended in time. refreshing guards it too.
	stuck chan string
	// replaced says that the catalog has been replaced, or names another key to seal with.
	replaced atomic.Bool
	// asking says that the keyring command is running, and staleKeys that it has given other keys.
	asking, staleKeys atomic.Bool
}

// HostName returns this host's name without its domain, as Slurm has it.
func HostName() string {
	name, _ := os.Hostname() // a daemon with no name still works
	name, _, _ = strings.Cut(name, ".")
	return name
}

// Host is how a Mover reaches the stores and the local files. The simulation has its own.
type Host struct {
	// Open opens the archive anew.
	Open func(context.Context) (*handle.Stores, error)
	// Files returns the agent that reaches local files for one call.
	Files func(access.Caller) *posix.Agent
}

// Open opens the archive that a config file describes.
func Open(ctx context.Context, configPath string, opts Options) (*Mover, error) {
	log, recorder := cmp.Or(opts.Log, slog.Default()), metrics.New()
	open := handle.Options{Codec: opts.Codec, Warn: func(err error) { log.Error("a GPU was given up", "error", err) }, Metrics: recorder}
	stores, err := handle.Open(ctx, configPath, open)
	if err != nil {
		return nil, err
	}
	m := NewOn(thisHost(stores, open), stores, opts)
	m.metrics = recorder
	return m, nil
}

// New is Open for stores that are open already, which it takes over. It has no metrics.
func New(stores *handle.Stores, opts Options) *Mover {
	return NewOn(thisHost(stores, handle.Options{}), stores, opts)
}

// NewOn is New on a given host.
func NewOn(host Host, stores *handle.Stores, opts Options) *Mover {
	first, log := newOpened(stores), cmp.Or(opts.Log, slog.Default())
	tick := max(first.self.Config().Serve.Lease.Duration/ticksInLease, minTick)
	return &Mover{
		name: cmp.Or(opts.Name, HostName()), pacer: &pace.Pacer{Rate: opts.Rate}, pool: newPool(first.self.Config()),
		log: log, host: host, mounts: mounts.NewWatch(tick, log), current: first, files: fileStates(first.self),
	}
}

// thisHost reopens the config of some stores, and reaches each caller's files through a process with the caller's ids.
func thisHost(stores *handle.Stores, open handle.Options) Host {
	configPath, gate := stores.ForSelf().Config().File, posix.NewGate(stores.ForSelf().Config().Serve.FileCalls)
	return Host{
		Open: func(ctx context.Context) (*handle.Stores, error) { return handle.Open(ctx, configPath, open) },
		Files: func(c access.Caller) *posix.Agent {
			files := access.NewAgent(c)
			files.Gate = gate
			files.Clocks = posix.Clocks{
				Metadata: open.Metrics.Clock(metrics.FileMetadata),
				Read:     open.Metrics.Clock(metrics.FileRead),
				Write:    open.Metrics.Clock(metrics.FileWrite),
			}
			return files
		},
	}
}

func newPool(cfg *config.Config) *stripeio.Pool {
	budget, one := int(cfg.Memory), cfg.Geometry().Full().BufferSize()
	if budget == 0 {
		budget = max(defaultStripes*one, cfg.StripeMemory())
	}
	budget = vmlimit.Budget(budget, one)
	reserve := 0
	if budget >= 3*one { // so that one transfer can still have two
		reserve = one
	}
	return stripeio.NewSharedPool(budget, reserve)
}

// Name returns the daemon's name in jobs.
func (m *Mover) Name() string { return m.name }

// Log returns the daemon's log.
func (m *Mover) Log() *slog.Logger { return m.log }

// Metrics returns the counts and times of the daemon's own work. They are not reset when the archive is reopened.
func (m *Mover) Metrics() *metrics.Recorder { return m.metrics }

// ArchiveID returns the id of the archive.
func (m *Mover) ArchiveID() string {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.current.self.ArchiveID()
}

// Waiting counts the requests that wait for stripe memory.
func (m *Mover) Waiting() int { return m.pool.Waiting() }

// Enter returns the daemon's own handle on the current archive, which stays open until leave is called.
func (m *Mover) Enter(ctx context.Context) (a *handle.Handle, leave func()) {
	o := m.enter(ctx)
	return o.self, o.leave
}

// Close frees the daemon's memory. The connections are closed when the last handle has been released.
func (m *Mover) Close() {
	m.current.leave()
	m.pool.Close()
}
