// Package overview gives a daemon the state of the whole archive, for its metrics and its status page, and keeps that state
// up to date.
package overview

import (
	"context"
	"crypto/sha256"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"nlda/internal/base/pace"
	"nlda/internal/catalog"
	"nlda/internal/catalog/daemonstore"
	"nlda/internal/core/handle"
	"nlda/internal/core/mover"
	"nlda/internal/ops/health"
	"nlda/internal/ops/jobs"
	"nlda/internal/store"
	"nlda/internal/stripes/metrics"
	"nlda/stripe"
)

// Overview is the state of a whole archive, as far as it can be read quickly.
type Overview struct {
	// Geometry is the geometry of new stripes.
	Geometry stripe.Geometry
	// Threshold is the number of defects at which a stripe is repaired.
	Threshold int
	// Disks lists the disks, without their counts of shards and bytes.
	Disks []health.DiskStatus
	// Silent is as in Status.
	Silent []store.SilentGroup
	Space  health.Space

	// Movers counts the daemons that are running.
	Movers int
	// Jobs counts the jobs that have not ended, by state.
	Jobs map[jobs.State]int
	// WaitingUnits counts the units that a daemon could claim now.
	WaitingUnits int64

	// Upkeep says how the snapshots and the scheduled tasks have gone.
	Upkeep daemonstore.Outcomes

	// Sweep is the latest sweep. It is nil until some daemon has finished one.
	Sweep *Sweep
	// ReportUntil is the time until which this daemon is the one that reports on the archive. It is zero if another daemon is.
	ReportUntil time.Time
}

// Sweep is a Status that one daemon has read, and stored in the catalog for all daemons. It has only Scrubbed and the fields that
// require reading every stripe record or directory.
type Sweep struct {
	health.Status
	Began, Ended time.Time
	// Outdated says that the state of some disk has changed since the sweep began.
	Outdated bool
}

// monitor is the state of Run.
type monitor struct {
	mover       *mover.Mover
	id          catalog.ID
	every, term time.Duration

	sweeps   sync.WaitGroup
	sweeping atomic.Bool
	swept    chan struct{}
}

// Run calls show with the state of the archive, or with the error that kept it from being read, a few times in each lease term
// until ctx ends. Of all daemons that call Run, one is elected to report on the archive. That daemon starts a sweep when the disks
// have changed. Otherwise it starts one when the time since the last sweep reaches both every and the length of that sweep.
func Run(ctx context.Context, m *mover.Mover, every time.Duration, show func(Overview, error)) {
	ctx = metrics.Untimed(ctx)
	first, leave := m.Enter(ctx)
	o := &monitor{mover: m, id: catalog.NewID(), every: every, term: first.Config().Serve.Lease.Duration, swept: make(chan struct{}, 1)}
	leave()
	for ctx.Err() == nil {
		if view, err := o.read(ctx); ctx.Err() == nil {
			show(view, err)
		}
		select {
		case <-ctx.Done():
		case <-o.swept:
		case <-time.After(min(every, o.term/4)):
		}
	}
	exitCtx, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Second)
	defer cancel()
	last, leave := m.Enter(exitCtx)
	defer leave()
	// This gives up the role of reporter. If it fails, the role expires by itself.
	_, _ = last.Catalog().Daemons().ElectReporter(exitCtx, o.id, time.Time{})
	o.sweeps.Wait()
}

func (o *monitor) read(ctx context.Context) (Overview, error) {
	a, leave := o.mover.Enter(ctx)
	defer leave()
	// This is read before the last sweep is. Otherwise a sweep that ended in between would seem to be due again.
	idle := !o.sweeping.Load()
	brief, err := health.ReadBrief(ctx, a)
	if err != nil {
		return Overview{}, err
	}
	load, err := jobs.ReadLoad(ctx, a.Catalog())
	if err != nil {
		return Overview{}, err
	}
	view := Overview{
		Geometry: a.Geometry(), Threshold: brief.Threshold, Disks: brief.Disks, Silent: brief.Silent, Space: brief.Space,
		Movers: load.Daemons, Jobs: load.Open, WaitingUnits: load.WaitingUnits,
	}
	if view.Upkeep, err = a.Catalog().Daemons().Outcomes(ctx); err != nil {
		return Overview{}, err
	}
	last, err := a.Catalog().Daemons().LastSweep(ctx)
	if err != nil {
		return Overview{}, err
	} else if last != nil {
		view.Sweep = sweepOf(last)
		view.Sweep.Outdated = last.Disks != digestOfDisks(view.Disks, view.Silent)
		view.Disks = withUnlisted(view.Disks, last.Strays)
	}
	// The election comes last, so that a daemon that cannot read the archive leaves the reporting to one that can.
	until := time.Now().Add(o.term)
	if ours, err := a.Catalog().Daemons().ElectReporter(ctx, o.id, until); !ours {
		return view, err
	}
	view.ReportUntil = until
	if s := view.Sweep; idle && (s == nil || s.Outdated || time.Since(s.Ended).Abs() >= max(o.every, s.Ended.Sub(s.Began))) {
		o.startSweep(ctx)
	}
	return view, nil
}

func (o *monitor) startSweep(ctx context.Context) {
	o.sweeping.Store(true)
	o.sweeps.Go(func() {
		defer o.sweeping.Store(false)
		began := time.Now()
		a, leave := o.mover.Enter(ctx)
		err := sweep(ctx, a)
		leave()
		if err != nil && ctx.Err() == nil {
			o.mover.Log().Error("the sweep for metrics failed", "error", err)
			_ = pace.Sleep(ctx, max(min(o.every, time.Minute), time.Since(began)))
		}
		select {
		case o.swept <- struct{}{}:
		default:
		}
	})
}

func sweep(ctx context.Context, a *handle.Handle) error {
	began := time.Now()
	disks, err := a.Stripes().Disks(ctx)
	if err != nil {
		return err
	}
	s, err := health.ReadFreshStatus(ctx, a)
	if err != nil {
		return err
	}
	listed := min(len(disks.All()), len(s.Disks)) // in s.Disks, the disks that the store does not list come after these
	record := &daemonstore.Sweep{
		Began: began.UnixMilli(), Ended: time.Now().UnixMilli(), Disks: digestOfDisks(s.Disks[:listed], s.Silent),
		Files: s.Files, Dirs: s.Dirs, LogicalBytes: s.LogicalBytes, StoredBytes: s.StoredBytes,
		Defects: s.Defects, Margins: s.Margins, Unfinished: s.Unfinished, Unreadable: s.Unreadable, Due: s.Due,
		Margin: s.Margin, DiskLosses: s.DiskLosses, HostLosses: s.HostLosses, DomainLosses: s.DomainLosses,
	}
	for _, d := range s.Disks[listed:] {
		record.Strays = append(record.Strays, daemonstore.UnlistedDisk{ID: d.ID, Host: d.Host, Reason: d.Reason})
	}
	if !s.Scrubbed.IsZero() {
		record.Scrubbed = s.Scrubbed.Unix()
	}
	return a.Catalog().Daemons().SaveSweep(ctx, record)
}

func sweepOf(r *daemonstore.Sweep) *Sweep {
	s := &Sweep{Began: time.UnixMilli(r.Began), Ended: time.UnixMilli(r.Ended), Status: health.Status{
		Files: r.Files, Dirs: r.Dirs, LogicalBytes: r.LogicalBytes, StoredBytes: r.StoredBytes,
		Defects: r.Defects, Margins: r.Margins, Unfinished: r.Unfinished, Unreadable: r.Unreadable, Due: r.Due,
		Margin: r.Margin, DiskLosses: r.DiskLosses, HostLosses: r.HostLosses, DomainLosses: r.DomainLosses,
	}}
	if r.Scrubbed != 0 {
		s.Scrubbed = time.Unix(r.Scrubbed, 0)
	}
	for _, stripes := range r.Defects {
		s.Stripes += stripes
	}
	return s
}

func digestOfDisks(disks []health.DiskStatus, silent []store.SilentGroup) [32]byte {
	var text []byte
	for _, d := range disks {
		text = fmt.Appendf(text, "%s %s %t\n", d.ID, d.State, d.Draining)
		if d.State == health.DiskDown && !d.OutageEnd.IsZero() {
			text = append(text, "outage\n"...)
		}
	}
	for _, g := range silent {
		text = fmt.Appendln(text, g.Group)
	}
	return sha256.Sum256(text)
}

func withUnlisted(disks []health.DiskStatus, unlisted []daemonstore.UnlistedDisk) []health.DiskStatus {
	listed := map[string]bool{}
	for _, d := range disks {
		listed[d.ID] = true
	}
	for _, d := range unlisted {
		if !listed[d.ID] {
			disks = append(disks, health.DiskStatus{ID: d.ID, Host: d.Host, State: health.DiskDown, Reason: d.Reason})
		}
	}
	return disks
}
