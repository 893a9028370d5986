package archivetest

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"sync"
	"testing"
	"time"

	"nlda/internal/catalog"
	"nlda/internal/catalog/daemonstore"
	"nlda/internal/core/mover"
	"nlda/internal/dev/treetest"
	"nlda/internal/ops/jobs"
)

// NewForJobs returns a site whose local tree src has a file of five stripes, and more small files than fit in a unit. Its daemons'
// leases are too long to run out during a test.
func NewForJobs(t *testing.T) *Site { return newWithJobLease(t, "1h") }

// NewForTakeover is NewForJobs for tests that wait for a lease to run out. On a busy host a live daemon can lose its lease too, so a
// test must keep only one daemon alive at a time. Then no other can take over its steps by accident.
func NewForTakeover(t *testing.T) *Site { return newWithJobLease(t, "400ms") }

func newWithJobLease(t *testing.T, lease string) *Site {
	s := NewQuick(t, Small, 6)
	config, err := os.OpenFile(s.At("archive/fta.toml"), os.O_APPEND|os.O_WRONLY, 0)
	treetest.Must(t, err)
	_, err = fmt.Fprintf(config, "[serve]\nlease = %q\nworkers = 2\n", lease)
	treetest.Must(t, errors.Join(err, config.Close()))
	s.Restart(0, nil)
	s.Write("src/large", 2_500_000)
	for i := range 12 {
		s.Write(fmt.Sprint("src/d", i%2, "/", i), 200_000)
	}
	treetest.Must(t, errors.Join(os.Link(s.At("src/large"), s.At("src/d0/twin")), os.Symlink("large", s.At("src/link"))))
	return s
}

// StartDaemon starts a daemon that calls hook before each of its operations on the stores. It returns a function that drains it.
func (s *Site) StartDaemon(name string, hook func(step int, op string) error) (drain func()) {
	return s.StartDaemonOn(name, s.Another(1, hook))
}

// StartDaemonOn is StartDaemon for an archive that the caller has opened, which it takes over.
func (s *Site) StartDaemonOn(name string, a *Site) (drain func()) {
	return s.StartDaemonUntil(context.Background(), name, a)
}

// StartDaemonUntil is StartDaemonOn for a daemon that also stops when ctx ends.
func (s *Site) StartDaemonUntil(ctx context.Context, name string, a *Site) (drain func()) {
	m := mover.New(a.Stores, mover.Options{Name: name, Log: slog.New(slog.NewTextHandler(s.T.Output(), nil)).With("daemon", name)})
	ctx, stop := context.WithCancel(ctx)
	var working sync.WaitGroup
	working.Go(func() { jobs.NewDaemon(m).Work(ctx, func() {}) })
	drain = sync.OnceFunc(func() {
		stop()
		working.Wait()
		m.Close()
	})
	s.T.Cleanup(drain)
	return drain
}

// Submit enters a job, as through a daemon that does none of it.
func (s *Site) Submit(t jobs.Transfer, opts jobs.SubmitOptions) string {
	s.T.Helper()
	ctx, idle := s.T.Context(), catalog.NewID()
	beat := &daemonstore.Heartbeat{Name: "idle", Until: time.Now().Add(time.Hour).UnixMilli()}
	treetest.Must(s.T, s.Catalog().Daemons().SetHeartbeat(ctx, idle, beat))
	job, err := jobs.Submit(ctx, s.Handle, jobs.ThisProcess(), t, opts)
	treetest.Must(s.T, errors.Join(err, s.Catalog().Daemons().SetHeartbeat(ctx, idle, nil)))
	return job.ID
}

// Await waits for a job. It fails the test unless the job's error matches want, which is nil for success.
func (s *Site) Await(id string, want error) jobs.Job {
	s.T.Helper()
	ctx, cancel := context.WithTimeout(s.T.Context(), 2*time.Minute)
	defer cancel()
	job, err := jobs.Wait(ctx, s.Handle, id, jobs.WaitOptions{Watch: s.Watch(), Hold: true})
	treetest.Must(s.T, err)
	s.Expect(want, job.Err)
	return job
}
