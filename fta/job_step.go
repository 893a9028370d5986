package fta

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"nlda/internal/catalog"
	"nlda/internal/fault"
)

// A job has three kinds of step, each of which a mover claims:
//
//	plan     walk the sources, make the directories, and cut the files into units (put_gang.go, get_units.go)
//	unit     store or recall some whole files, or a range of a large one
//	finish   run the put or get itself, which finds most of its work done
//
// Only the last decides the outcome, and it takes nothing on trust that a rerun would not. So a unit can fail, be done twice or be
// left out, and that costs only time.
const (
	// A unit of whole files ends at any of these.
	unitStripes  = 4
	maxUnitFiles = 4096
	maxUnitText  = 1 << 20
	// A file of more than sharedStripes is cut into about so many ranges, of so many stripes at most.
	sharedStripes, rangesInFile, maxRangeStripes = 2, 128, 32
	// A planner publishes once it has so many units, or has had one for so long.
	maxDrafts = 32
	draftTime = time.Second

	eventsInPage, maxLogPages = 500, 2000
	maxUnitEvents             = 1000
	// seizedAll stands among a job's seized steps for all of them.
	seizedAll = -2
)

func (a *Archive) unitSize() int64 { return unitStripes * int64(a.config.Geometry().Full().Capacity()) }

func (a *Archive) sharedSize() int64 {
	return max(sharedStripes*int64(a.config.Geometry().Full().Capacity()), 4*edgeSize)
}

func stripesInRange(inFile int64) int64 { return min(max(inFile/rangesInFile, 1), maxRangeStripes) }

var errSeized = fault.Errorf(fault.Unavailable, "another mover has taken over this step of the job")

// step is one claim being worked on. Nil is a call that is no job.
type step struct {
	job     *catalog.Job // as of the claim, or of the last units published
	id      catalog.JobID
	uid     uint32
	claim   catalog.Claim
	catalog *catalog.Catalog
	meter   Meter
	// resumed says that there were units before this step, and clearing that the job was cancelled.
	resumed, clearing bool
	published         time.Time
	stir              func()
	stop              context.CancelFunc
}

func (s *step) inUnit() bool    { return s != nil && s.claim.Unit != catalog.Lead }
func (s *step) planning() bool  { return s != nil && s.claim.Unit == catalog.Lead && !s.job.Planned }
func (s *step) finishing() bool { return s != nil && s.claim.Unit == catalog.Lead && s.job.Planned }

func (s *step) tag() catalog.Tag {
	if s == nil {
		return catalog.Tag{}
	}
	return s.job.ID.Tag()
}

// stored reports whether some step of the same job has stored an entry.
func (s *step) stored(e *catalog.Entry) bool { return s != nil && e.Version.Tag() == s.tag() }

// check makes sure that the claim still stands. A step that is being stopped asks too, so it takes no context.
func (s *step) check() error {
	j, err := s.catalog.Job(context.Background(), s.id)
	if err == nil && !slices.Contains(j.Claims, s.claim) {
		err = errSeized
	}
	return err
}

// due reports whether a planner should publish the units that it has.
func (s *step) due(units int) bool {
	return units >= maxDrafts || units > 0 && time.Since(s.published) >= draftTime
}

// publish adds units to the job. A row that is taken has a unit from an earlier planner, which is as good.
func (s *step) publish(ctx context.Context, units []*catalog.Unit) error {
	if s.published = time.Now(); len(units) == 0 {
		return nil
	}
	index, bytes := s.job.Units, int64(0)
	for _, u := range units {
		for free := false; !free; index++ {
			var err error
			if free, err = s.catalog.Unit(s.job.ID, index).Create(ctx, u); err != nil {
				return err
			}
		}
		bytes += u.Bytes
	}
	_, held, err := s.catalog.UpdateJob(ctx, s.job.ID, func(j *catalog.Job) bool {
		j.Units, j.Total = index, j.Total+bytes
		return slices.Contains(j.Claims, s.claim)
	})
	if err != nil || !held {
		return cmp.Or(err, errSeized)
	}
	s.job.Units = index
	s.stir()
	return nil
}

// eachUnit visits the job's units, in order. One that cannot be read is passed over.
func (s *step) eachUnit(ctx context.Context, visit func(int64, *catalog.Unit) error) error {
	for index := range s.job.Units {
		u, err := s.catalog.Unit(s.job.ID, index).Read(ctx)
		if err == nil {
			err = visit(index, u)
		}
		if err != nil && !isDamage(err) {
			return err
		}
	}
	return nil
}

// orders are a job's order in the form that Put and Get take.
type orders struct {
	*catalog.Order
	put PutOptions
	get GetOptions
}

func (s *step) ordersOf(ctx context.Context, o *catalog.Order, watch Watch) orders {
	sel := Selection{AsName: o.AsName, Parents: o.Parents, Exclude: o.Exclude}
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

func (a *Archive) transfer(ctx context.Context, o orders) (Summary, error) {
	if a.step.job.Get {
		return a.Get(ctx, o.Sources, o.Dest, o.get)
	}
	return a.Put(ctx, o.Sources, o.Dest, o.put)
}

// doUnit does the claimed unit, and records that. It keeps the warnings, which the last step will have no cause to give.
func (a *Archive) doUnit(ctx context.Context, order *catalog.Order) (summary Summary, err error) {
	s := a.step
	row := s.catalog.Unit(s.job.ID, s.claim.Unit)
	u, err := row.Read(ctx)
	if err != nil || u.Done {
		return summary, err
	}
	o := s.ordersOf(ctx, order, Watch{Meter: &s.meter, OnEvent: func(e Event) {
		if (e.Kind == EventDamage || e.Kind == EventWarning && (s.job.Get || e.Path == "")) && len(u.Events) < maxUnitEvents {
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
	if kind := EventKind(e.Kind); kind == EventDone || kind == EventSkipped || l.said[e.Err] {
		return false
	} else if kind == EventWarning && e.Path == "" && len(l.said) < maxUnitEvents {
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
		if log.add(ctx, e) && EventKind(e.Kind) == EventWarning {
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
	watch := Watch{OnEvent: func(e Event) { note(storedEvent(e)) }}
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

func escapeInvalid(text string) string { return strings.ToValidUTF8(text, "?") }
