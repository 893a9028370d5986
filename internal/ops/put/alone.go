package put

import (
	"context"
	"sync/atomic"

	"nlda/internal/catalog"
	"nlda/internal/core/report"
	"nlda/internal/core/selection"
	"nlda/internal/core/units"
)

// FinishAlone is Finish for a job that has not been planned. If the job is worth sharing, it stores and reports nothing, and returns
// units.ErrWorthSharing.
func FinishAlone(ctx context.Context, a Archive, job catalog.JobID, sources []string, dest string, opts Options) (report.Summary, error) {
	return runSources(ctx, a, jobStep{role: units.Finishing, tag: job.Tag(), unplanned: true}, sources, dest, opts)
}

// scanIfSmall runs the whole scan before anything receives from it, unless the job is worth sharing. It also gives up if there is
// anything to report, since the job's last step would then report that again.
func (p *putter) scanIfSmall(ctx context.Context, s *scanner, all *selection.Sources, dest string) error {
	scanning, stop := context.WithCancel(ctx)
	defer stop()
	var eventful atomic.Bool
	s.gauge, s.tally = units.NewGauge(p.archive.Geometry()), report.NewTally(report.Watch{Meter: p.Meter, OnEvent: func(report.Event) {
		eventful.Store(true)
		stop()
	}})
	if err := s.run(scanning, all, dest); ctx.Err() == nil && (err != nil || eventful.Load()) {
		return units.ErrWorthSharing
	}
	return ctx.Err()
}

// weigh adds a sighting to the scan's gauge, if it has one. The gauge's limit lies below namesInMemory, so the scan never waits.
func (s *scanner) weigh(seen *sighting, weight int) error {
	if s.gauge == nil {
		return nil
	}
	for _, st := range seen.Stats {
		if err := s.gauge.Add(0, estimatedBytes(st)); err != nil {
			return err
		}
	}
	return s.gauge.Add(weight, 0)
}
