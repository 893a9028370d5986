package fta

import (
	"cmp"
	"context"
	"slices"
	"time"

	"nlda/internal/base/fault"
	"nlda/internal/catalog"
	"nlda/internal/core/report"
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
	meter   report.Meter
	// resumed says that there were units before this step, and clearing that the job was cancelled.
	resumed, clearing bool
	published         time.Time
	intentPages       int64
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
		if err != nil && !report.IsDamage(err) {
			return err
		}
	}
	return nil
}
