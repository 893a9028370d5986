package fta

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"nlda/internal/base/fault"
	"nlda/internal/catalog"
	"nlda/internal/core/access"
	"nlda/internal/core/report"
	"nlda/internal/core/selection"
)

// errDeclined marks the failure of a mover that cannot have the files that the submitter had.
var errDeclined = errors.New("declined")

// run does a step and gives up its claim.
func (w *worker) run(ctx context.Context, a *Archive, s *step) error {
	outcome, err := w.do(ctx, a, s)
	stopped, declined := ctx.Err() != nil, errors.Is(err, errDeclined)
	if err != nil && !stopped {
		w.log.Warn("a step of a job failed", "job", s.id.String(), "unit", s.claim.Unit, "error", err)
	}
	if !stopped && errors.Is(err, fault.Unavailable) { // the trouble may be this mover's own
		w.stepsMu.Lock()
		w.resting[s.id] = time.Now().Add(w.term / 10)
		w.stepsMu.Unlock()
	}
	ctx = context.WithoutCancel(ctx)
	j, changed, updateErr := a.catalog.UpdateJob(ctx, s.id, func(j *catalog.Job) bool {
		retry := errors.Is(err, fault.Unavailable) && j.Retries < maxRetries
		again := err != nil && (stopped || declined || retry)
		if !j.Drop(s.claim, again) {
			return false
		}
		switch {
		case declined:
			j.Declined, j.ErrKind, j.Err = append(j.Declined, w.name), fault.KindOf(err), err.Error()
		case again && !stopped:
			j.Retries++
		case again:
		case outcome != nil:
			if !slices.Contains(j.Movers, w.name) {
				j.Movers = append(j.Movers, w.name)
			}
			outcome(j)
		case s.claim.Unit == catalog.Lead:
			endJob(j, err)
		}
		return true
	})
	a.countJob(j, changed)
	if !changed || j.Ended == 0 {
		return updateErr
	}
	w.log.Info("job ended", "job", s.id.String(), "uid", j.UID, "files", j.Counts.Files, "bytes", j.Counts.Bytes, "error", j.Err)
	return errors.Join(a.catalog.DropUnits(ctx, j), a.catalog.DropIntents(ctx, j))
}

// do returns the change that a step makes to its job, unless it is to be done again or has done nothing.
func (w *worker) do(ctx context.Context, shared *Archive, s *step) (outcome func(*catalog.Job), err error) {
	order, err := shared.catalog.Order(s.id).Read(ctx)
	if err != nil {
		return nil, fmt.Errorf("read the job's order: %w", err)
	}
	a := w.As(ctx, access.Caller{UID: s.uid, GID: order.GID, Groups: order.Groups, Dir: order.Dir, Umask: order.Umask})
	defer func() {
		if doubt := a.Close(); doubt != nil {
			outcome, err = func(j *catalog.Job) { endJob(j, doubt) }, nil
		}
	}()
	a.step, s.catalog = s, a.catalog
	a.fenceBy(s.check)
	_, err = a.agent.Lstat("/")
	for _, sighting := range order.Dirs {
		err = cmp.Or(err, a.Expect(sighting.Posix()))
	}
	if err != nil && !errors.Is(err, fault.Unavailable) {
		err = fault.Mark(errDeclined, err)
	}
	switch {
	case err != nil:
		return nil, err
	case s.clearing:
		if s.job.Get {
			err = a.clearGet(ctx, order.Dest)
		}
		return func(j *catalog.Job) { endJob(j, errCancelled) }, err
	case s.planning():
		_, err = a.transfer(ctx, s.ordersOf(ctx, order, report.Watch{}))
		if err = cmp.Or(ctx.Err(), err); !report.IsStop(err) && !errors.Is(err, fault.Unavailable) {
			err = nil // the last step meets it too, and names it
		}
		return func(j *catalog.Job) { j.Planned = true }, err
	case s.finishing():
		return a.finish(ctx, order)
	}
	summary, err := a.doUnit(ctx, order)
	return func(j *catalog.Job) {
		j.Counts.Files, j.Counts.Bytes = j.Counts.Files+summary.Files, j.Counts.Bytes+summary.Bytes
		addShards(&j.Counts, catalog.Counts(summary))
	}, err
}

// orders are a job's order in the form that Put and Get take.
type orders struct {
	*catalog.Order
	put PutOptions
	get GetOptions
}

func (s *step) ordersOf(ctx context.Context, o *catalog.Order, watch report.Watch) orders {
	sel := selection.Selection{AsName: o.AsName, Parents: o.Parents, Exclude: o.Exclude}
	if o.Listed {
		sel.List = func(yield func(string, error) bool) {
			for page := range o.Pages {
				names, err := s.catalog.Names(s.job.ID, page).Read(ctx)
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
	return orders{
		o, PutOptions{Selection: sel, Watch: watch, SHA256: &o.SHA256, Force: o.Force},
		GetOptions{Selection: sel, Watch: watch, Overwrite: o.Overwrite, Touch: o.Touch, LayoutXattrs: o.LayoutXattrs, NoXattrs: o.NoXattrs, NoRepair: o.NoRepair},
	}
}

func (a *Archive) transfer(ctx context.Context, o orders) (report.Summary, error) {
	if a.step.job.Get {
		return a.Get(ctx, o.Sources, o.Dest, o.get)
	}
	return a.Put(ctx, o.Sources, o.Dest, o.put)
}

// doUnit does the claimed unit, and records that. It keeps the warnings, which the last step will have no cause to give.
func (a *Archive) doUnit(ctx context.Context, order *catalog.Order) (summary report.Summary, err error) {
	s := a.step
	row := s.catalog.Unit(s.job.ID, s.claim.Unit)
	u, err := row.Read(ctx)
	if err != nil || u.Done {
		return summary, err
	}
	o := s.ordersOf(ctx, order, report.Watch{Meter: &s.meter, OnEvent: func(e report.Event) {
		if (e.Kind == report.EventDamage || e.Kind == report.EventWarning && (s.job.Get || e.Path == "")) && len(u.Events) < maxUnitEvents {
			u.Events = append(u.Events, storedEvent(e))
		}
	}})
	if s.job.Get {
		summary, err = a.getUnit(ctx, u, o.Dest, o.get)
	} else {
		summary, err = a.putUnit(ctx, u, o.put)
	}
	if err = cmp.Or(err, a.agent.Err()); err != nil && (u.Range != nil || errors.Is(err, fault.Unavailable)) {
		return summary, err
	}
	u.Done, u.Groups, u.Files = true, nil, nil
	if err := s.check(); err != nil {
		return summary, err
	}
	return summary, row.Write(context.WithoutCancel(ctx), u)
}

// jobLog writes the events of a job's last step. Past its limit, failures are only counted.
type jobLog struct {
	*step
	page  catalog.Log
	pages int64
	err   error
	said  map[string]bool
}

func (l *jobLog) add(ctx context.Context, e catalog.Event) (added bool) {
	if kind := report.EventKind(e.Kind); kind == report.EventDone || kind == report.EventSkipped || l.said[e.Err] {
		return false
	} else if kind == report.EventWarning && e.Path == "" && len(l.said) < maxUnitEvents {
		l.said[e.Err] = true // trouble with the stores, which each unit meets anew
	}
	if l.page.Events = append(l.page.Events, e); len(l.page.Events) == eventsInPage {
		l.flush(ctx)
	}
	return true
}

func (l *jobLog) flush(ctx context.Context) {
	if len(l.page.Events) > 0 && l.pages < maxLogPages && l.err == nil {
		l.err = l.catalog.Log(l.job.ID, l.claim.Token, l.pages).Write(ctx, &l.page)
		l.pages++
	}
	l.page.Events = nil
}

// finish runs the last step, and returns the change that ends the job. If it returns an error, the step is to be done again.
func (a *Archive) finish(ctx context.Context, order *catalog.Order) (end func(*catalog.Job), err error) {
	s := a.step
	log, warnings := &jobLog{step: s, said: map[string]bool{}}, int64(0)
	note := func(e catalog.Event) {
		if log.add(ctx, e) && report.EventKind(e.Kind) == report.EventWarning {
			warnings++
		}
	}
	err = s.eachUnit(ctx, func(_ int64, u *catalog.Unit) error {
		for _, e := range u.Events {
			note(e)
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	watch := report.Watch{OnEvent: func(e report.Event) { note(storedEvent(e)) }}
	if s.job.Units == 0 { // or else it would count the units' files again
		watch.Meter = &s.meter
	}
	summary, outcome := a.transfer(ctx, s.ordersOf(ctx, order, watch))
	if log.flush(context.WithoutCancel(ctx)); outcome != nil && ctx.Err() != nil || log.err != nil {
		return nil, cmp.Or(ctx.Err(), log.err)
	}
	if s.job.Get && (outcome != nil || len(s.job.Seized) > 0) { // the get has swept only where it came by
		if err := a.clearGet(ctx, order.Dest); err != nil {
			return nil, err
		}
	}
	return func(j *catalog.Job) {
		units := j.Counts
		j.Counts, j.Log, j.LogPages = catalog.Counts(summary), s.claim.Token, log.pages
		j.Counts.Warnings, j.Cancelled = warnings, false // that came too late
		addShards(&j.Counts, units)
		endJob(j, outcome)
	}, nil
}

func addShards(to *catalog.Counts, more catalog.Counts) {
	to.DamagedShards += more.DamagedShards
	to.UnreachableShards += more.UnreachableShards
	to.HealedShards += more.HealedShards
}
