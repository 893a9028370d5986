package jobs

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"
	"time"

	"nlda/internal/base/fault"
	"nlda/internal/catalog/encoding"
	"nlda/internal/catalog/jobstore"
	"nlda/internal/core/access"
	"nlda/internal/core/handle"
	"nlda/internal/core/mover"
	"nlda/internal/core/report"
	"nlda/internal/core/units"
	"nlda/internal/ops/get"
	"nlda/internal/ops/put"
)

// run does a step and gives up its claim.
func (w *worker) run(ctx context.Context, a *handle.Handle, s *step) error {
	outcome, err := w.attempt(ctx, a, s)
	hang, hung := errors.AsType[mover.HungError](err)
	stopped, abandoned := ctx.Err() != nil, errors.Is(err, mover.ErrAbandoned)
	// A hang may end, so the job waits for this daemon if no other can do it. But a cancelled job must not wait.
	declined := errors.Is(err, mover.ErrOutOfReach) && !hung || s.cleaningUp && !stopped && (hung || abandoned)
	if abandoned {
		w.mover.Log().Warn("a step of a job is stuck, and was given back", "job", s.id.String(), "unit", s.claim.Unit, "error", err)
	} else if err != nil && !stopped {
		w.mover.Log().Warn("a step of a job failed", "job", s.id.String(), "unit", s.claim.Unit, "error", err)
	}
	if hung {
		w.stepsMu.Lock()
		w.hungOn[s.id] = hang.Mount
		w.stepsMu.Unlock()
	} else if !stopped && errors.Is(err, fault.Unavailable) {
		// The fault may be this daemon's own, so it leaves the job to the others for a while.
		w.stepsMu.Lock()
		w.backoff[s.id] = time.Now().Add(w.term / 10)
		w.stepsMu.Unlock()
	}
	ctx = context.WithoutCancel(ctx)
	j, changed, updateErr := a.Catalog().Jobs().Update(ctx, s.id, func(j *jobstore.Job) bool {
		retry := errors.Is(err, fault.Unavailable) && j.Retries < maxRetries
		again := err != nil && (stopped || declined || hung || abandoned || retry)
		if !j.Drop(s.claim, again) {
			return false
		}
		if abandoned {
			noteTakenOver(j, s.claim)
		}
		switch {
		case declined:
			j.Declined, j.ErrKind, j.Err = append(j.Declined, w.mover.Name()), fault.KindOf(err), err.Error()
		case again && !stopped && !hung:
			j.Retries++
		case again:
		case outcome != nil:
			if !slices.Contains(j.Movers, w.mover.Name()) {
				j.Movers = append(j.Movers, w.mover.Name())
			}
			outcome(j)
		case s.claim.Unit == jobstore.Lead:
			endJob(j, err)
		}
		return true
	})
	countJob(a, j, changed)
	if !changed || j.Ended == 0 {
		return updateErr
	}
	w.mover.Log().Info("job ended", "job", s.id.String(), "uid", j.UID, "files", j.Counts.Files, "bytes", j.Counts.Bytes, "error", j.Err)
	return errors.Join(a.Catalog().Jobs().DropUnits(ctx, j), a.Catalog().Jobs().DropIntents(ctx, j))
}

// attempt runs a step as the job's user, and returns the change to make to its job. The change is not used if the step is to be run
// again, and is nil if the step has done nothing.
func (w *worker) attempt(ctx context.Context, shared *handle.Handle, s *step) (outcome func(*jobstore.Job), err error) {
	if s.cleaningUp && !s.job.Get { // a put leaves nothing on the local side
		return func(j *jobstore.Job) { endJob(j, errCancelled) }, nil
	}
	order, err := OrderRow(shared.Catalog(), s.id).Read(ctx)
	if errors.Is(err, encoding.ErrMissing) { // no archived data is lost, so this must not exit as if it were
		return nil, fault.Errorf(fault.Unavailable, "the job's order is gone, as when its submission was held up for long: submit it again")
	} else if err != nil {
		return nil, fmt.Errorf("read the job's order: %w", err)
	}
	var done func(*jobstore.Job)
	err = w.mover.Run(ctx, mover.Work{
		Caller: access.Caller{UID: s.uid, GID: order.GID, Groups: order.Groups, Dir: order.Dir, Umask: order.Umask},
		Paths:  order.localPaths(s.job.Get), Expendable: s.cleaningUp,
		Do: func(ctx context.Context, a *handle.Handle, release func() error) (err error) {
			s.catalog = a.Catalog()
			done, err = s.do(ctx, a.WithWriteCheck(s.check), order)
			if releaseErr := release(); releaseErr != nil {
				done, err = func(j *jobstore.Job) { endJob(j, releaseErr) }, nil
			}
			return err
		},
	})
	if errors.Is(err, mover.ErrAbandoned) { // the step may still set done
		return nil, err
	}
	return done, err
}

// do does the work of a step, and has the results of attempt.
func (s *step) do(ctx context.Context, a *handle.Handle, order *Order) (outcome func(*jobstore.Job), err error) {
	switch err = order.checkReach(a.Files(), s.job.Get); {
	case err != nil:
		return nil, err
	case s.cleaningUp:
		return func(j *jobstore.Job) { endJob(j, errCancelled) }, get.RemoveTemporaries(ctx, a, s, order.Dest)
	case s.role() == units.Planning:
		if !s.job.Get && !s.HasUnits() && s.job.Sources <= units.MaxAlone {
			if outcome, err = s.finish(ctx, a, order); !errors.Is(err, units.ErrWorthSharing) {
				return outcome, err
			}
		}
		err = s.plan(ctx, a, order)
		err = cmp.Or(ctx.Err(), err)
		if !report.IsStop(err) && !errors.Is(err, fault.Unavailable) {
			err = nil // the last step meets the same error, and reports it
		}
		return func(j *jobstore.Job) { j.Planned = true }, err
	case s.role() == units.Finishing:
		return s.finish(ctx, a, order)
	}
	summary, err := s.doUnit(ctx, a, order)
	return func(j *jobstore.Job) {
		j.Counts.Files, j.Counts.Bytes = j.Counts.Files+summary.Files, j.Counts.Bytes+summary.Bytes
		addUnits(&j.Counts, countsOf(a, summary))
	}, err
}

// plan runs the first step.
func (s *step) plan(ctx context.Context, a *handle.Handle, order *Order) (err error) {
	sel := selectionOf(order, s.listed(ctx, order))
	if s.job.Get {
		_, err = get.Plan(ctx, a, s, order.Sources, order.Dest, getOptionsOf(order, sel, report.Watch{}))
	} else {
		_, err = put.Plan(ctx, a, s.id, s, order.Sources, order.Dest, putOptionsOf(order, sel, report.Watch{}))
	}
	return err
}

// transfer runs the whole put or get, for the last step.
func (s *step) transfer(ctx context.Context, a *handle.Handle, order *Order, watch report.Watch) (report.Summary, error) {
	sel := selectionOf(order, s.listed(ctx, order))
	if s.job.Get {
		return get.Finish(ctx, a, s, order.Sources, order.Dest, getOptionsOf(order, sel, watch))
	} else if !s.job.Planned {
		return put.FinishAlone(ctx, a, s.id, order.Sources, order.Dest, putOptionsOf(order, sel, watch))
	}
	return put.Finish(ctx, a, s.id, order.Sources, order.Dest, putOptionsOf(order, sel, watch))
}

// listed yields the sources that were submitted in a list.
func (s *step) listed(ctx context.Context, order *Order) iter.Seq2[string, error] {
	return func(yield func(string, error) bool) {
		for page := range order.Pages {
			names, err := s.catalog.Jobs().Names(s.id, page).Read(ctx)
			if err != nil {
				yield("", err)
				return
			}
			for _, name := range names.Names {
				if !yield(name, nil) {
					return
				}
			}
		}
	}
}

// doUnit runs the claimed unit, and records that it is done. It stores the unit's warnings, since the last step will not meet their
// causes again.
func (s *step) doUnit(ctx context.Context, a *handle.Handle, order *Order) (summary report.Summary, err error) {
	row := s.catalog.Jobs().Unit(s.job.ID, s.claim.Unit)
	u, err := row.Read(ctx)
	if err != nil || u.Done {
		return summary, err
	}
	sel := selectionOf(order, s.listed(ctx, order))
	watch := report.Watch{Meter: &s.meter, OnEvent: func(e report.Event) {
		if (e.Kind == report.EventDamage || e.Kind == report.EventWarning && (s.job.Get || e.Path == "" || errors.Is(e.Err, put.ErrReplacedNewer))) &&
			len(u.Events) < maxUnitEvents {
			u.Events = append(u.Events, storedEvent(e))
		}
	}}
	if s.job.Get {
		summary, err = get.Unit(ctx, a, s, u, order.Dest, getOptionsOf(order, sel, watch))
	} else {
		summary, err = put.Unit(ctx, a, s.id, u, putOptionsOf(order, sel, watch))
	}
	filesErr := a.Files().Err()
	err = cmp.Or(err, filesErr)
	if err != nil && (u.Range != nil || errors.Is(err, fault.Unavailable)) {
		return summary, err
	}
	u.Done, u.Groups, u.Files = true, nil, nil
	if err := s.check(); err != nil {
		return summary, err
	}
	return summary, row.Write(context.WithoutCancel(ctx), u)
}

// jobLog writes the events of a job's last step to the catalog. Once the log is full, further failures are only counted.
type jobLog struct {
	*step
	page   jobstore.Log
	pages  int64
	err    error
	logged map[string]bool
}

// ordinary has the kinds of event that a job only counts.
var ordinary = []report.EventKind{report.EventDone, report.EventSkipped, report.EventKept, report.EventRemoved}

func (l *jobLog) add(ctx context.Context, e jobstore.Event) (added bool) {
	if kind := report.EventKind(e.Kind); slices.Contains(ordinary, kind) || l.logged[e.Err] {
		return false
	} else if kind == report.EventWarning && e.Path == "" && len(l.logged) < maxUnitEvents {
		l.logged[e.Err] = true // a warning without a path is about the stores, and every unit repeats it
	}
	l.page.Events = append(l.page.Events, e)
	if len(l.page.Events) == eventsInPage {
		l.flush(ctx)
	}
	return true
}

func (l *jobLog) flush(ctx context.Context) {
	if len(l.page.Events) > 0 && l.pages < maxLogPages && l.err == nil {
		l.err = l.catalog.Jobs().Log(l.job.ID, l.claim.Token, l.pages).Write(ctx, &l.page)
		l.pages++
	}
	l.page.Events = nil
}

// finish runs the last step, and returns the change that ends the job. If it returns an error, the step is to be done again.
func (s *step) finish(ctx context.Context, a *handle.Handle, order *Order) (end func(*jobstore.Job), err error) {
	log, warnings := &jobLog{step: s, logged: map[string]bool{}}, int64(0)
	note := func(e jobstore.Event) {
		if log.add(ctx, e) && report.EventKind(e.Kind) == report.EventWarning {
			warnings++
		}
	}
	err = s.EachUnit(ctx, func(_ int64, u *jobstore.Unit) error {
		for _, e := range u.Events {
			note(e)
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	watch := report.Watch{OnEvent: func(e report.Event) { note(storedEvent(e)) }}
	// If the job has units, the last step gets no meter, since it would count their files again.
	if s.job.Units == 0 {
		watch.Meter = &s.meter
	}
	summary, outcome := s.transfer(ctx, a, order, watch)
	// A first step leaves a job to other daemons after a fault that may be its own.
	if errors.Is(outcome, units.ErrWorthSharing) || !s.job.Planned && errors.Is(outcome, fault.Unavailable) && s.job.Retries < maxRetries {
		return nil, outcome
	}
	log.flush(context.WithoutCancel(ctx))
	if outcome != nil && ctx.Err() != nil || log.err != nil {
		return nil, cmp.Or(ctx.Err(), log.err)
	}
	if err := recheckDirs(a.Files(), order.dirs()); err != nil {
		return nil, err
	}
	if s.job.Get && (outcome != nil || len(s.job.Seized) > 0) {
		// The get has removed temporary files only from the directories that it visited.
		if err := get.RemoveTemporaries(ctx, a, s, order.Dest); err != nil {
			return nil, err
		}
	}
	return func(j *jobstore.Job) {
		units := j.Counts
		j.Counts, j.Log, j.LogPages = countsOf(a, summary), s.claim.Token, log.pages
		// A cancellation that arrived during the last step came too late to count.
		j.Counts.Warnings, j.Cancelled = warnings, false
		addUnits(&j.Counts, units)
		endJob(j, outcome)
	}, nil
}

// countsOf returns a summary as a job's row can hold it.
func countsOf(a *handle.Handle, s report.Summary) jobstore.Counts {
	if !a.Catalog().Indexed() {
		s.Skipped, s.Replaced, s.Kept, s.Removed = s.Skipped+s.Kept, 0, 0, 0
	}
	return jobstore.Counts(s)
}

// addUnits adds those of the units' counts that the last step cannot make again.
func addUnits(to *jobstore.Counts, more jobstore.Counts) {
	to.Replaced += more.Replaced
	to.DamagedShards += more.DamagedShards
	to.UnreachableShards += more.UnreachableShards
	to.HealedShards += more.HealedShards
}

const (
	eventsInPage, maxLogPages = 500, 2000
	maxUnitEvents             = 1000
)

// countJob counts a job in the metrics, if the change that was just made has ended it.
func countJob(a *handle.Handle, j *jobstore.Job, changed bool) {
	if changed && j.Ended != 0 {
		a.Metrics().JobEnded(string(describeJob(j, nil).State))
	}
}
