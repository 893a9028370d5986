package fta

import (
	"cmp"
	"context"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"nlda/internal/catalog/daemonstore"
	"nlda/internal/core/access"
	"nlda/internal/core/handle"
	"nlda/internal/core/mover"
	"nlda/internal/host/posix"
	"nlda/internal/ops/jobs"
	"nlda/internal/ops/overview"
)

// Caller is who a daemon makes calls for. The user id 0 is root, so always set UID. See [access.Caller].
type Caller = access.Caller

// MoverOptions changes how a Mover works. See [mover.Options].
type MoverOptions = mover.Options

// Overview is the state of a whole archive, as far as it is known without reading every stripe record. See [overview.Overview].
type Overview = overview.Overview

// Outcomes is how an archive's upkeep has gone. See [daemonstore.Outcomes].
type Outcomes = daemonstore.Outcomes

// TaskOutcome is how one scheduled task has gone. See [daemonstore.TaskOutcome].
type TaskOutcome = daemonstore.TaskOutcome

// Sweep is a Status that some daemon has taken, and left in the catalog for all. See [overview.Sweep].
type Sweep = overview.Sweep

// Mover keeps an archive open in a daemon. It serves the calls of many users, who share its memory evenly, and works on jobs. It opens
// the archive anew when the config or the keyring has changed, or the catalog is replaced. A program that has one must call RunAgent
// first thing.
type Mover struct {
	mover *mover.Mover
	jobs  *jobs.Daemon
}

// RunAgent returns at once, unless this process is the child through which a Mover reaches a user's files. Then it never does.
func RunAgent() { posix.ServeAsAgent() }

// OpenMover is Open for a daemon.
func OpenMover(ctx context.Context, configPath string, opts MoverOptions) (*Mover, error) {
	m, err := mover.Open(ctx, configPath, opts)
	if err != nil {
		return nil, err
	}
	return &Mover{m, jobs.NewDaemon(m)}, nil
}

// As returns the archive as a caller has it, until ctx ends or it is closed. Owners and modes bind all but root and the daemon's
// own user, and local files are reached with the caller's ids. Whether the caller may make an admin's calls is not checked.
// An error from its Close means that a GPU gave wrong results meanwhile, so that its calls should be repeated.
func (m *Mover) As(ctx context.Context, c Caller) *Archive {
	h, release := m.mover.As(ctx, c)
	return newArchive(h, m.jobs.NewClient(), release)
}

// Run calls do with the archive as As gives it, for work on some local paths, and returns its error. If none of the paths is
// relative, the work has no working directory. Run fails with ErrUnavailable if one of the paths is on a file system that hangs,
// or if do does not return soon after ctx ends. do may then still be running, but can commit nothing.
func (m *Mover) Run(ctx context.Context, c Caller, paths []string, do func(context.Context, *Archive) error) error {
	return m.mover.Run(ctx, mover.Work{Caller: c, Paths: paths, Do: func(ctx context.Context, h *handle.Handle, release func() error) error {
		origin := m.jobs.NewClient()
		err := do(ctx, newArchive(h, origin, release))
		if err == nil {
			err = origin.Recheck(h.Files())
		}
		releaseErr := release()
		return cmp.Or(err, releaseErr)
	}})
}

// Hung returns the mount points of the file systems that have stopped answering. The daemon takes no work on them until they do.
func (m *Mover) Hung() []string { return m.mover.Hung() }

// Work claims steps of the archive's jobs and does them, until ctx ends. Then it commits what it has, and leaves the rest to
// other daemons. It calls ready once they can know of it.
func (m *Mover) Work(ctx context.Context, ready func()) { m.jobs.Work(ctx, ready) }

// Chore runs a scheduled task: it calls do with the archive, unless some daemon is running the task of that name or has ended it less
// than every ago. It reports whether it ran.
func (m *Mover) Chore(ctx context.Context, name string, every time.Duration, do func(*Archive) error) (bool, error) {
	return m.mover.RunIfDue(ctx, name, every, func(h *handle.Handle, release func() error) error {
		return do(newArchive(h, m.jobs.NewClient(), release))
	})
}

// SharedChore is Chore for a task whose work all daemons share, such as "scrub". The task is also due while its pass is unfinished.
// In one daemon at a time, leads is true, and do should run the whole operation. In the others it should only help.
func (m *Mover) SharedChore(ctx context.Context, name string, every time.Duration, do func(a *Archive, leads bool) error) (bool, error) {
	return m.mover.RunShared(ctx, name, every, func(h *handle.Handle, release func() error, leads bool) error {
		return do(newArchive(h, m.jobs.NewClient(), release), leads)
	})
}

// Oversee shows the state of the archive, or why that cannot be had, a few times in each lease until ctx ends. Of all daemons that
// call it, one reports on the archive. That one sweeps when the disks have changed, and otherwise when it has rested for every and
// for as long as the last sweep took.
func (m *Mover) Oversee(ctx context.Context, every time.Duration, show func(Overview, error)) {
	overview.Run(ctx, m.mover, every, show)
}

// KeepCensus keeps the figures of Status from lagging, until ctx ends. When the disks have changed, all daemons that call it share the look
// at every stripe's record.
func (m *Mover) KeepCensus(ctx context.Context) { overview.KeepCensus(ctx, m.mover) }

// KeepGroups looks for silent placement groups until ctx ends, and frees them if the config's cephx user may. All daemons that call it
// take turns.
func (m *Mover) KeepGroups(ctx context.Context) { overview.KeepGroups(ctx, m.mover) }

// CutOffSince says why the daemon cannot reach Ceph, or could not at some time after t: it was blocklisted, or had lost the monitors.
// Otherwise it returns nil. The daemon reconnects by itself.
func (m *Mover) CutOffSince(t time.Time) error { return m.mover.CutOffSince(t) }

// Name returns how jobs know the daemon.
func (m *Mover) Name() string { return m.mover.Name() }

// ArchiveID returns the id of the daemon's archive.
func (m *Mover) ArchiveID() string { return m.mover.ArchiveID() }

// Metrics returns the counts and times of the daemon's own work, which docs/monitoring.md lists.
func (m *Mover) Metrics() prometheus.Collector { return m.mover.Metrics() }

// Waiting counts the requests that wait for stripe memory.
func (m *Mover) Waiting() int { return m.mover.Waiting() }

// Close frees the daemon's memory and, once the archives from As are closed, its connections.
func (m *Mover) Close() { m.mover.Close() }
