package jobs

import (
	"cmp"
	"context"
	"errors"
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
	// maxRetries is how often a job's steps are tried again after trouble that may pass. After that they are left to the last step.
	maxRetries = 6
	// maxTakenOver is how many seized steps a job keeps track of.
	maxTakenOver = 1000
	tidyEvery    = time.Hour
)

// worker is the state of Work.
type worker struct {
	*Daemon
	id    catalog.ID
	term  time.Duration
	most  int
	steps sync.WaitGroup

	stepsMu sync.Mutex
	running map[catalog.ID]*step // by token
	backoff map[catalog.JobID]time.Time
	served  map[uint32]time.Time
}

// Daemon is a daemon's part in the jobs.
type Daemon struct {
	mover *mover.Mover
	woken chan struct{}
}

// NewDaemon returns the part of the daemon that has a mover. It does nothing until Work is called.
func NewDaemon(m *mover.Mover) *Daemon { return &Daemon{m, make(chan struct{}, 1)} }

// wake has Work look for steps now, rather than at its next poll.
func (d *Daemon) wake() {
	select {
	case d.woken <- struct{}{}:
	default:
	}
}

// Work claims steps of the archive's jobs and does them, until ctx ends. Then it commits what it has, and leaves the rest to
// other movers. It calls ready once they can know of it.
func (d *Daemon) Work(ctx context.Context, ready func()) {
	first, leave := d.mover.Enter(ctx)
	w := &worker{
		Daemon: d, id: catalog.NewID(), term: first.Config().Serve.Lease.Duration, most: first.Config().Serve.Workers,
		running: map[catalog.ID]*step{}, backoff: map[catalog.JobID]time.Time{}, served: map[uint32]time.Time{},
	}
	leave()
	alive, end := context.WithCancel(context.WithoutCancel(ctx))
	var beating sync.WaitGroup
	var failing atomic.Bool
	w.try(alive, "signing on", w.renewLease)
	ready()
	beating.Go(func() {
		for pace.Sleep(alive, w.term/10) == nil {
			if !failing.Load() || ctx.Err() != nil { // one that cannot follow the jobs must not keep its claims
				w.try(alive, "renewing the lease", w.renewLease)
			}
		}
	})
	beating.Go(func() {
		for err := error(nil); err == nil; err = pace.Sleep(ctx, tidyEvery/4) {
			if _, err := d.mover.RunIfDue(ctx, "jobs", tidyEvery, func(a *handle.Handle, _ func() error) error { return tidyJobs(ctx, a) }); err != nil && ctx.Err() == nil {
				d.mover.Log().Warn("forgetting old jobs failed", "error", err)
			}
		}
	})
	for ctx.Err() == nil {
		wait := jobPoll
		if failing.Store(!w.try(ctx, "looking for jobs", w.poll)); failing.Load() {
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
	beating.Wait()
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
	sign := &daemonstore.Heartbeat{Name: w.mover.Name(), Until: time.Now().Add(w.term).UnixMilli()}
	w.stepsMu.Lock()
	for token, s := range w.running {
		p := s.meter.Read()
		sign.Steps = append(sign.Steps, daemonstore.StepProgress{Token: token, Files: p.Files, Bytes: p.Bytes})
	}
	w.stepsMu.Unlock()
	return a.Catalog().Daemons().SetHeartbeat(ctx, w.id, sign)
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

// poll stops the steps that are no longer wanted, frees those of dead movers, and claims what there is room for.
func (w *worker) poll(ctx context.Context, a *handle.Handle) error {
	var jobs []*jobstore.Job
	for j, err := range a.Catalog().Jobs().List(ctx, false) {
		if err != nil {
			return err
		}
		jobs = append(jobs, j)
	}
	if w.stopUnwanted(jobs); len(jobs) == 0 {
		return nil
	}
	movers, err := a.Catalog().Daemons().Alive(ctx) // after the jobs, so that whoever has a claim in those is known
	if err != nil || movers[w.id] == nil {          // then this one has been silent itself, and is no judge of the others
		return err
	}
	claims := map[uint32]int{}
	for i, j := range jobs {
		if jobs[i], err = w.takeOverDeadSteps(ctx, a, j, movers); err != nil {
			return err
		}
		claims[j.UID] += len(jobs[i].Claims)
	}
	for len(jobs) > 0 && ctx.Err() == nil {
		// The user who has least going on in the whole gang comes first, and then that one's job that has.
		j := slices.MinFunc(jobs, func(x, y *jobstore.Job) int {
			return cmp.Or(claims[x.UID]-claims[y.UID], w.served[x.UID].Compare(w.served[y.UID]), len(x.Claims)-len(y.Claims), cmp.Compare(x.Submitted, y.Submitted))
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
		if i < 0 || !slices.Contains(jobs[i].Claims, s.claim) || !s.clearing && (jobs[i].Cancelled || jobs[i].Paused()) {
			s.stop()
		}
	}
	for id, until := range w.backoff {
		if time.Now().After(until) {
			delete(w.backoff, id)
		}
	}
}

// takeOverDeadSteps takes away the claims that nobody is seen to work on, and ends a job that no mover is left for.
func (w *worker) takeOverDeadSteps(ctx context.Context, a *handle.Handle, j *jobstore.Job, movers map[catalog.ID]*daemonstore.Heartbeat) (*jobstore.Job, error) {
	w.stepsMu.Lock()
	dead := slices.DeleteFunc(slices.Clone(j.Claims), func(c jobstore.Claim) bool {
		return movers[c.Mover] != nil && (c.Mover != w.id || w.running[c.Token] != nil)
	})
	w.stepsMu.Unlock()
	hopeless := func(j *jobstore.Job) bool {
		for _, m := range movers {
			if wanted(j, m.Name) {
				return false
			}
		}
		return len(j.Declined) > 0 && len(j.Claims) == 0
	}
	if len(dead) == 0 && !hopeless(j) {
		return j, nil
	}
	now, changed, err := a.Catalog().Jobs().Update(ctx, j.ID, func(j *jobstore.Job) (changed bool) {
		for _, c := range dead {
			if !j.Drop(c, true) {
				continue
			}
			changed = true
			if c.Unit == jobstore.Lead && j.Planned || len(j.Seized) >= maxTakenOver { // the last step writes to any staged file
				j.Seized = []int64{allSteps}
			} else {
				j.Seized = append(j.Seized, c.Unit)
			}
		}
		if !hopeless(j) {
			return changed
		}
		if j.Cancelled {
			endJob(j, errCancelled)
		} else {
			endJob(j, cmp.Or(j.ErrKind.Err(j.Err), errors.New("no mover can reach its files")))
		}
		return true
	})
	countJob(a, now, changed)
	if changed && now.Ended == 0 {
		w.mover.Log().Info("took steps from a silent mover", "job", j.ID.String(), "steps", len(dead))
	}
	return cmp.Or(now, j), err
}

// wanted reports whether the mover of some name may work on a job. Any may clear one away.
func wanted(j *jobstore.Job, name string) bool {
	return !slices.Contains(j.Declined, name) && (len(j.Nodes) == 0 || j.Cancelled || slices.Contains(j.Nodes, name))
}

// hasRoom goes past the limit for a user who has no step here, and to clear a job away, since steps can be long.
func (w *worker) hasRoom(j *jobstore.Job) bool {
	w.stepsMu.Lock()
	defer w.stepsMu.Unlock()
	most := 2 * w.most
	for _, s := range w.running {
		if s.uid == j.UID && !j.Cancelled {
			most = w.most
		}
	}
	return len(w.running) < most && w.backoff[j.ID].IsZero()
}

func (w *worker) take(ctx context.Context, a *handle.Handle, j *jobstore.Job) (bool, error) {
	var claim jobstore.Claim
	take := func(j *jobstore.Job) (ok bool) {
		if wanted(j, w.mover.Name()) {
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
	s := &step{job: now, id: j.ID, uid: j.UID, claim: claim, resumed: now.Units > 0, clearing: now.Cancelled, published: time.Now(), wake: w.wake, stop: stop}
	*j, w.served[j.UID] = *now, time.Now()
	j.Claims = slices.Clone(j.Claims)
	w.stepsMu.Lock()
	w.running[claim.Token] = s
	w.stepsMu.Unlock()
	w.steps.Go(func() {
		defer w.wake()
		defer stop()
		w.try(context.WithoutCancel(ctx), "ending a step of job "+s.id.String(), func(_ context.Context, a *handle.Handle) error { return w.run(ctx, a, s) })
		w.stepsMu.Lock()
		delete(w.running, claim.Token)
		w.stepsMu.Unlock()
	})
	return true, nil
}
