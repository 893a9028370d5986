package jobs

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"nlda/internal/base/pace"
	"nlda/internal/catalog"
	"nlda/internal/catalog/daemonstore"
	"nlda/internal/catalog/jobstore"
	"nlda/internal/core/handle"
	"nlda/internal/core/mover"
)

const (
	// maxRetries is how often a job's steps are tried again after errors that may be temporary. After that, their work is left to
	// the last step.
	maxRetries = 6
	// maxTakenOver is how many taken-over steps a job lists individually.
	maxTakenOver = 1000
	tidyEvery    = time.Hour
)

// worker is the state of Work.
type worker struct {
	*Daemon
	id       catalog.ID
	term     time.Duration
	maxSteps int
	steps    sync.WaitGroup

	stepsMu sync.Mutex
	running map[catalog.ID]*step // the steps in progress, by the token of their claim
	backoff map[catalog.JobID]time.Time
	served  map[uint32]time.Time
	hungOn  map[catalog.JobID]string // the mount point of a file system that the job needs, and that hangs

	silence silence
}

// Daemon is the part of a daemon that works on jobs.
type Daemon struct {
	mover *mover.Mover
	woken chan struct{}
}

// NewDaemon returns a Daemon that works through m. It does nothing until Work is called.
func NewDaemon(m *mover.Mover) *Daemon { return &Daemon{m, make(chan struct{}, 1)} }

// wake makes Work look for steps now, rather than at its next poll.
func (d *Daemon) wake() {
	select {
	case d.woken <- struct{}{}:
	default:
	}
}

// Work claims steps of the archive's jobs and runs them, until ctx ends. It then commits what it has done, and leaves the rest to
// other daemons. It calls ready after its first attempt to announce itself to them.
func (d *Daemon) Work(ctx context.Context, ready func()) {
	first, leave := d.mover.Enter(ctx)
	w := &worker{
		Daemon: d, id: catalog.NewID(), term: first.Config().Serve.Lease.Duration, maxSteps: first.Config().Serve.Workers,
		running: map[catalog.ID]*step{}, backoff: map[catalog.JobID]time.Time{}, served: map[uint32]time.Time{},
		hungOn: map[catalog.JobID]string{},
	}
	leave()
	alive, end := context.WithCancel(context.WithoutCancel(ctx))
	var background sync.WaitGroup
	var failing atomic.Bool
	w.try(alive, "signing on", w.renewLease)
	ready()
	background.Go(func() {
		for pace.Sleep(alive, w.term/10) == nil {
			// A daemon that cannot poll the jobs lets its lease expire, so that it does not keep its claims.
			if !failing.Load() || ctx.Err() != nil {
				w.try(alive, "renewing the lease", w.renewLease)
			}
		}
	})
	background.Go(func() {
		for err := error(nil); err == nil; err = pace.Sleep(ctx, tidyEvery/4) {
			tidy := func(a *handle.Handle, _ func() error) error { return tidyJobs(ctx, a) }
			if _, err := d.mover.RunIfDue(ctx, "jobs", tidyEvery, tidy); err != nil && ctx.Err() == nil {
				d.mover.Log().Warn("forgetting old jobs failed", "error", err)
			}
		}
	})
	for ctx.Err() == nil {
		wait := jobPoll
		failing.Store(!w.try(ctx, "looking for jobs", w.poll))
		if failing.Load() {
			wait = w.term / 4
		}
		select {
		case <-ctx.Done():
		case <-d.woken:
		case <-time.After(wait):
		}
	}
	w.steps.Wait()
	end()
	background.Wait()
	w.try(context.WithoutCancel(ctx), "signing off", func(ctx context.Context, a *handle.Handle) error {
		return a.Catalog().Daemons().SetHeartbeat(ctx, w.id, nil)
	})
}

func (w *worker) try(ctx context.Context, what string, do func(context.Context, *handle.Handle) error) bool {
	a, leave := w.mover.Enter(ctx)
	defer leave()
	err := do(ctx, a)
	if err != nil && ctx.Err() == nil {
		w.mover.Log().Warn(what+" failed", "error", err)
	}
	return err == nil
}

func (w *worker) renewLease(ctx context.Context, a *handle.Handle) error {
	heartbeat := &daemonstore.Heartbeat{Name: w.mover.Name(), Until: time.Now().Add(w.term).UnixMilli()}
	w.stepsMu.Lock()
	for token, s := range w.running {
		p := s.meter.Read()
		heartbeat.Steps = append(heartbeat.Steps, daemonstore.StepProgress{Token: token, Files: p.Files, Bytes: p.Bytes})
	}
	w.stepsMu.Unlock()
	return a.Catalog().Daemons().SetHeartbeat(ctx, w.id, heartbeat)
}

func tidyJobs(ctx context.Context, a *handle.Handle) error {
	for j, err := range a.Catalog().Jobs().List(ctx, false) {
		if err == nil && j.Paused() && time.Since(timeOf(j.HeldUntil)) > a.Config().TrashTime.Duration+time.Hour {
			err = Cancel(ctx, a, j.ID.String())
		}
		if err != nil {
			return err
		}
	}
	return a.Catalog().Jobs().Forget(ctx, a.Config().TrashTime.Duration)
}

// poll stops the steps that are no longer wanted, frees the steps of dead daemons, and claims as many steps as there is room for.
func (w *worker) poll(ctx context.Context, a *handle.Handle) error {
	var jobs []*jobstore.Job
	for j, err := range a.Catalog().Jobs().List(ctx, false) {
		if err != nil {
			return err
		}
		jobs = append(jobs, j)
	}
	w.stopUnwanted(jobs)
	if len(jobs) == 0 {
		return nil
	}
	// The daemons are read after the jobs, so that every live daemon with a claim in those jobs is seen.
	daemons, err := a.Catalog().Daemons().Alive(ctx)
	// If this daemon's own lease has expired, it must not judge whether the others are alive.
	if err != nil || daemons[w.id] == nil {
		return err
	}
	w.silence.dropSilent(daemons, 2*w.term)
	claims := map[uint32]int{}
	for i, j := range jobs {
		jobs[i], err = w.takeOverDeadSteps(ctx, a, j, daemons)
		if err != nil {
			return err
		}
		claims[j.UID] += len(jobs[i].Claims)
	}
	for len(jobs) > 0 && ctx.Err() == nil {
		// The user with the fewest claims across all daemons comes first. Among that user's jobs, the one with the fewest claims
		// does.
		j := slices.MinFunc(jobs, func(x, y *jobstore.Job) int {
			return cmp.Or(claims[x.UID]-claims[y.UID], w.served[x.UID].Compare(w.served[y.UID]),
				len(x.Claims)-len(y.Claims), cmp.Compare(x.Submitted, y.Submitted))
		})
		if took, err := w.take(ctx, a, j); err != nil {
			return err
		} else if took {
			claims[j.UID]++
		} else {
			jobs = slices.DeleteFunc(jobs, func(other *jobstore.Job) bool { return other == j })
		}
	}
	return nil
}

func (w *worker) stopUnwanted(jobs []*jobstore.Job) {
	w.stepsMu.Lock()
	defer w.stepsMu.Unlock()
	for _, s := range w.running {
		i := slices.IndexFunc(jobs, func(j *jobstore.Job) bool { return j.ID == s.id })
		if i < 0 || !slices.Contains(jobs[i].Claims, s.claim) || !s.cleaningUp && (jobs[i].Cancelled || jobs[i].Paused()) {
			s.stop()
		}
	}
	for id, until := range w.backoff {
		if time.Now().After(until) {
			delete(w.backoff, id)
		}
	}
	hung := w.mover.Hung()
	maps.DeleteFunc(w.hungOn, func(_ catalog.JobID, mount string) bool { return !slices.Contains(hung, mount) })
}

// takeOverDeadSteps drops the claims that no live daemon is working on. It also ends a job that no remaining daemon can work on.
func (w *worker) takeOverDeadSteps(ctx context.Context, a *handle.Handle, j *jobstore.Job,
	daemons map[catalog.ID]*daemonstore.Heartbeat,
) (*jobstore.Job, error) {
	w.stepsMu.Lock()
	dead := slices.DeleteFunc(slices.Clone(j.Claims), func(c jobstore.Claim) bool {
		return daemons[c.Mover] != nil && (c.Mover != w.id || w.running[c.Token] != nil)
	})
	w.stepsMu.Unlock()
	noDaemonLeft := func(j *jobstore.Job) bool {
		for _, m := range daemons {
			if mayWorkOn(j, m.Name) {
				return false
			}
		}
		return len(j.Declined) > 0 && len(j.Claims) == 0
	}
	if len(dead) == 0 && !noDaemonLeft(j) {
		return j, nil
	}
	now, changed, err := a.Catalog().Jobs().Update(ctx, j.ID, func(j *jobstore.Job) (changed bool) {
		for _, c := range dead {
			if j.Drop(c, true) {
				noteTakenOver(j, c)
				changed = true
			}
		}
		if !noDaemonLeft(j) {
			return changed
		}
		switch {
		case j.Cancelled && j.Get:
			endJob(j, fmt.Errorf("%w, but temporary files named .fta-* may be left: %s", errCancelled, j.Err))
		case j.Cancelled:
			endJob(j, errCancelled)
		default:
			endJob(j, cmp.Or(j.ErrKind.Err(j.Err), errors.New("no daemon can reach its files")))
		}
		return true
	})
	countJob(a, now, changed)
	if changed && now.Ended == 0 {
		w.mover.Log().Info("took steps from a silent mover", "job", j.ID.String(), "steps", len(dead))
	}
	return cmp.Or(now, j), err
}

// noteTakenOver records that a claim has been dropped while its step may still be running.
func noteTakenOver(j *jobstore.Job, c jobstore.Claim) {
	if c.Unit == jobstore.Lead && j.Planned || len(j.Seized) >= maxTakenOver {
		// The last step may have written to any staged file, so taking it over counts as taking over all steps.
		j.Seized = []int64{allSteps}
	} else {
		j.Seized = append(j.Seized, c.Unit)
	}
}

// mayWorkOn reports whether the daemon with a name may work on a job. The job's nodes do not restrict who cleans up after it is
// cancelled.
func mayWorkOn(j *jobstore.Job, name string) bool {
	return !slices.Contains(j.Declined, name) && (len(j.Nodes) == 0 || j.Cancelled || slices.Contains(j.Nodes, name))
}

// hasRoom reports whether this daemon can take another step of a job. Since steps can be long, it allows twice the usual number for
// a user who has no step running here, and for cleaning up after a cancelled job. It takes that step even if the job's file system
// hangs, in order to decline it.
func (w *worker) hasRoom(j *jobstore.Job) bool {
	w.stepsMu.Lock()
	defer w.stepsMu.Unlock()
	most := 2 * w.maxSteps
	for _, s := range w.running {
		if s.uid == j.UID && !j.Cancelled {
			most = w.maxSteps
		}
	}
	return len(w.running) < most && w.backoff[j.ID].IsZero() && (w.hungOn[j.ID] == "" || j.Cancelled)
}

func (w *worker) take(ctx context.Context, a *handle.Handle, j *jobstore.Job) (bool, error) {
	var claim jobstore.Claim
	take := func(j *jobstore.Job) (ok bool) {
		if mayWorkOn(j, w.mover.Name()) {
			claim, ok = j.Take(w.id)
		}
		return ok
	}
	if trial := *j; !w.hasRoom(j) || !take(&trial) {
		return false, nil
	}
	now, took, err := a.Catalog().Jobs().Update(context.WithoutCancel(ctx), j.ID, take)
	if !took {
		return false, err
	}
	ctx, stop := context.WithCancel(ctx)
	s := &step{
		job: now, id: j.ID, uid: j.UID, claim: claim, resumed: now.Units > 0, cleaningUp: now.Cancelled,
		published: time.Now(), wake: w.wake, stop: stop,
	}
	*j, w.served[j.UID] = *now, time.Now()
	j.Claims = slices.Clone(j.Claims)
	w.stepsMu.Lock()
	w.running[claim.Token] = s
	w.stepsMu.Unlock()
	w.steps.Go(func() {
		defer w.wake()
		defer stop()
		w.try(context.WithoutCancel(ctx), "ending a step of job "+s.id.String(), func(_ context.Context, a *handle.Handle) error {
			return w.run(ctx, a, s)
		})
		w.stepsMu.Lock()
		delete(w.running, claim.Token)
		w.stepsMu.Unlock()
	})
	return true, nil
}
