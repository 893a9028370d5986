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
	// allSteps stands for all of them in a job's list of the steps that were taken over.
	allSteps = -2
)

var errTakenOver = fault.Errorf(fault.Unavailable, "another mover has taken over this step of the job")

// step is one claim being worked on. It is the queue of a plan, and the job of a get.
type step struct {
	job     *jobstore.Job // as of the claim, or of the last units published
	id      catalog.JobID
	uid     uint32
	claim   jobstore.Claim
	catalog *catalog.Catalog
	meter   report.Meter
	// resumed says that there were units before this step, and clearing that the job was cancelled.
	resumed, clearing bool
	published         time.Time
	intentPages       int64
	wake              func()
	stop              context.CancelFunc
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

func (s *step) JobID() catalog.JobID           { return s.id }
func (s *step) Token() catalog.ID              { return s.claim.Token }
func (s *step) HasUnits() bool                 { return s.job.Units > 0 }
func (s *step) Resumed() bool                  { return s.resumed }
func (s *step) UnitTakenOver(index int64) bool { return slices.Contains(s.job.Seized, index) }
func (s *step) AllTakenOver() bool             { return slices.Contains(s.job.Seized, allSteps) }

func (s *step) Intents(ctx context.Context) iter.Seq2[*jobstore.Intents, error] {
	return s.catalog.Jobs().Intents(ctx, s.job)
}

// check makes sure that the claim still stands. A step that is being stopped asks too, so it takes no context.
func (s *step) check() error {
	j, err := s.catalog.Jobs().Get(context.Background(), s.id)
	if err == nil && !slices.Contains(j.Claims, s.claim) {
		err = errTakenOver
	}
	return err
}

// Due reports whether a planner should publish the units that it has.
func (s *step) Due(held int) bool {
	return held >= units.MaxHeld || held > 0 && time.Since(s.published) >= publishEvery
}

// Publish adds units to the job. A row that is taken has a unit from an earlier planner, which is as good.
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

// EachUnit visits the job's units, in order. One that cannot be read is passed over.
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

// Intend takes no context, since a step that is being stopped still publishes what it has.
func (s *step) Intend(intents []jobstore.Receipt) error {
	if len(intents) == 0 {
		return nil
	}
	s.intentPages++
	return s.catalog.Jobs().AddIntents(context.Background(), s.id, s.claim, s.intentPages, &jobstore.Intents{Receipts: intents})
}
