package fta

import (
	"github.com/prometheus/client_golang/prometheus"

	"nlda/internal/catalog"
	"nlda/internal/core/report"
	"nlda/internal/host/posix"
	"nlda/internal/stripes/metrics"
	"nlda/lazyrepair"
)

// Metrics returns the counts and times of the mover's own work, which docs/monitoring.md lists.
func (m *Mover) Metrics() prometheus.Collector {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.current.metrics
}

// measured adds to an option that all archives opened with it count into one recorder.
func measured(option OpenOption) OpenOption {
	recorder := metrics.New()
	return func(o *openOptions) {
		option(o)
		o.metrics = recorder
	}
}

func (s stores) with(options []OpenOption) stores {
	var o openOptions
	for _, option := range options {
		option(&o)
	}
	s.metrics, s.shards, s.table = o.metrics, o.metrics.Shards(s.shards), o.metrics.Table(s.table)
	return s
}

func (a *Archive) fileClocks() posix.Clocks {
	return posix.Clocks{Metadata: a.metrics.Clock(metrics.FileMetadata), Read: a.metrics.Clock(metrics.FileRead), Write: a.metrics.Clock(metrics.FileWrite)}
}

// counting returns a watch that also counts files. The last step of a job tells of all the job's files, so the others count none.
func (a *Archive) counting(d metrics.Direction, w report.Watch, dryRun bool) report.Watch {
	if dryRun || a.step != nil && !a.step.finishing() {
		return w
	}
	return report.CountFiles(a.metrics, d, w)
}

func (a *Archive) countRepair(o lazyrepair.Outcome, dryRun bool) {
	if !dryRun && o.Reason != "" {
		a.metrics.Repaired(string(o.Reason), len(o.Rebuild)+len(o.Move), o.Err)
	}
}

// countJob counts a job that has just been changed, if that has ended it.
func (a *Archive) countJob(j *catalog.Job, changed bool) {
	if changed && j.Ended != 0 {
		a.metrics.JobEnded(string(describeJob(j, nil).State))
	}
}
