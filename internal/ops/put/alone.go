package put

import (
	"context"
	"sync/atomic"

	"nlda/internal/catalog"
	"nlda/internal/core/report"
	"nlda/internal/core/scan"
	"nlda/internal/core/units"
)

// FinishAlone is Finish for a job that has not been planned. If the job is worth sharing, it stores and reports nothing, and returns
// units.ErrWorthSharing.
func FinishAlone(ctx context.Context, a Archive, job catalog.JobID, sources []string, dest string, opts Options) (report.Summary, error) {
	return runSources(ctx, a, jobStep{role: units.Finishing, tag: job.Tag(), unplanned: true}, sources, dest, opts)
}

// scanIfSmall runs the whole scan before anything receives from it, unless the job is worth sharing. It also gives up if there is
// anything to report, since the job's last step would then report that again.
func (p *putter) scanIfSmall(ctx context.Context, s *scan.Scanner) error {
	scanning, stop := context.WithCancel(ctx)
	defer stop()
	var eventful atomic.Bool
	s.Gauge, s.Tally = units.NewGauge(p.archive.Geometry()), report.NewTally(report.Watch{Meter: p.Meter, OnEvent: func(report.Event) {
		eventful.Store(true)
		stop()
	}})
	if err := s.Run(scanning); ctx.Err() == nil && (err != nil || eventful.Load()) {
		return units.ErrWorthSharing
	}
	return ctx.Err()
}
