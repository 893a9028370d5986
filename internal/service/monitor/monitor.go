// Package monitor is a daemon's metrics port. It owns the status page, and the metrics of the whole archive and of the GPUs'
// sensors. It answers from the last overview of the archive, which is read in the background, so no request waits for a store or
// adds to its load.
package monitor

import (
	"context"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"nlda/fta"
	"nlda/internal/base/pace"
)

// Options says what a monitor shows.
type Options struct {
	Mover *fta.Mover
	// Name is the daemon's.
	Name              string
	SweepEvery, Lease time.Duration
	// Sensors allows the loading of NVIDIA's library.
	Sensors bool
	// More are the daemon's own metrics.
	More []prometheus.Collector
	Log  *slog.Logger
}

type monitor struct {
	Options
	archive string
	last    atomic.Pointer[observation]
	history history
}

// observation is the result of one attempt to read the archive's overview.
type observation struct {
	fta.Overview
	at     time.Time
	failed bool
}

// current returns the last observation, or nil if that has failed or is older than two leases.
func (m *monitor) current() *observation {
	if s := m.last.Load(); s != nil && !s.failed && time.Since(s.at) < 2*m.Lease {
		return s
	}
	return nil
}

func (m *monitor) observe(view fta.Overview, err error) {
	before := m.last.Swap(&observation{view, time.Now(), err != nil})
	if err != nil && (before == nil || !before.failed) {
		m.Log.Warn("the state of the archive cannot be read", "error", err)
	}
}

// Serve answers on a listener until ctx ends.
func Serve(ctx context.Context, listener net.Listener, opts Options) error {
	m := &monitor{Options: opts, archive: opts.Mover.ArchiveID()}
	gpus, work, rest := new(sensors), prometheus.NewRegistry(), NewRegistry()
	labels := prometheus.Labels{"archive": m.archive}
	prometheus.WrapRegistererWith(labels, work).MustRegister(opts.Mover.Metrics())
	prometheus.WrapRegistererWith(labels, rest).MustRegister(append(opts.More, collector(m.collect), collector(gpus.collect))...)

	routes := http.NewServeMux()
	routes.HandleFunc("GET /{$}", m.servePage)

	var background sync.WaitGroup
	defer background.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	background.Go(func() { opts.Mover.Oversee(ctx, opts.SweepEvery, m.observe) })
	background.Go(func() { repeat(ctx, func() { m.history.sample(work) }) })
	// Serve does not wait for this goroutine. A faulty GPU can block a reading for longer than a daemon may take to exit.
	if opts.Sensors {
		go repeat(ctx, func() { gpus.read(opts.Log) })
	}
	return serveRoutes(ctx, listener, routes, prometheus.Gatherers{work, rest}, opts.Log)
}

func repeat(ctx context.Context, do func()) {
	for err := ctx.Err(); err == nil; err = pace.Sleep(ctx, sampleEvery) {
		do()
	}
}
