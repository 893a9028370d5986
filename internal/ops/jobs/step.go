package jobs

import (
	"cmp"
	"context"
	"iter"
	"slices"
	"time"

	"nlda/internal/base/fault"
	"nlda/internal/catalog"
	"nlda/internal/catalog/jobstore"
	"nlda/internal/core/report"
	"nlda/internal/core/units"
)

const (
	// publishEvery is the longest that a plan holds a unit before it publishes it.
	publishEvery = time.Second
	// allSteps, in a job's list of the steps that were taken over, stands for every step.
	allSteps = -2
)

var errTakenOver = fault.Errorf(fault.Unavailable, "another daemon has taken over this step of the job")

// step is a claimed step that this daemon is working on. It implements units.Queue and get.Job.
type step struct {
	job     *jobstore.Job // the job as it was when the step was claimed, or last published units
	id      catalog.JobID
	uid     uint32
	claim   jobstore.Claim
	catalog *catalog.Catalog
	meter   report.Meter
	// resumed says that the job had units before this step. cleaningUp says that the job was cancelled, so the step only cleans up.
	resumed, cleaningUp bool
	published           time.Time
	intentPages         int64
	wake                func()
	stop                context.CancelFunc
}

func (s *step) role() units.Role {
	switch {
	case s.claim.Unit != jobstore.Lead:
		return units.InUnit
	case s.job.Planned:
		return units.Finishing
	}
	return units.Planning
}

// JobID returns the id of the step's job.
func (s *step) JobID() catalog.JobID { return s.id }

// Token identifies the step's claim.
func (s *step) Token() catalog.ID { return s.claim.Token }

// HasUnits reports whether any units of the job have been published.
func (s *step) HasUnits() bool { return s.job.Units > 0 }

// Resumed reports whether the job had units before this step began.
func (s *step) Resumed() bool { return s.resumed }

// UnitTakenOver reports whether a unit was taken from a daemon that may still write.
func (s *step) UnitTakenOver(index int64) bool { return slices.Contains(s.job.Seized, index) }

// AllTakenOver reports whether every step has to be treated as taken over.
func (s *step) AllTakenOver() bool { return slices.Contains(s.job.Seized, allSteps) }

// Intents yields the intents that the job's steps have stored.
func (s *step) Intents(ctx context.Context) iter.Seq2[*jobstore.Intents, error] {
	return s.catalog.Jobs().Intents(ctx, s.job)
}

// check is the step's write check: it fails unless the claim still stands. It takes no context, since a step that is being stopped
// calls it too.
func (s *step) check() error {
	j, err := s.catalog.Jobs().Get(context.Background(), s.id)
	if err == nil && !slices.Contains(j.Claims, s.claim) {
		err = errTakenOver
	}
	return err
}

// Due reports whether a planner should now publish the units that it holds.
func (s *step) Due(held int) bool {
	return held >= units.MaxHeld || held > 0 && time.Since(s.published) >= publishEvery
}

// Publish adds units to the job. If a unit's row is already taken, an earlier planner wrote it. That unit is kept, and the new one
// goes in the next free row.
func (s *step) Publish(ctx context.Context, planned []*jobstore.Unit) error {
	s.published = time.Now()
	if len(planned) == 0 {
		return nil
	}
	index, bytes := s.job.Units, int64(0)
	for _, u := range planned {
		for free := false; !free; index++ {
			var err error
			if free, err = s.catalog.Jobs().Unit(s.job.ID, index).Create(ctx, u); err != nil {
				return err
			}
		}
		bytes += u.Bytes
	}
	_, held, err := s.catalog.Jobs().Update(ctx, s.job.ID, func(j *jobstore.Job) bool {
		j.Units, j.Total = index, j.Total+bytes
		return slices.Contains(j.Claims, s.claim)
	})
	if err != nil || !held {
		return cmp.Or(err, errTakenOver)
	}
	s.job.Units = index
	s.wake()
	return nil
}

// EachUnit visits the job's units in order. It skips any that cannot be read.
func (s *step) EachUnit(ctx context.Context, visit func(int64, *jobstore.Unit) error) error {
	for index := range s.job.Units {
		u, err := s.catalog.Jobs().Unit(s.job.ID, index).Read(ctx)
		if err == nil {
			err = visit(index, u)
		}
		if err != nil && !report.IsDamage(err) {
			return err
		}
	}
	return nil
}

// Intend stores a page of intents. It takes no context, since a step that is being stopped still puts its finished files in place.
func (s *step) Intend(intents []jobstore.Receipt) error {
	if len(intents) == 0 {
		return nil
	}
	s.intentPages++
	return s.catalog.Jobs().AddIntents(context.Background(), s.id, s.claim, s.intentPages, &jobstore.Intents{Receipts: intents})
}
