// Package monitor is a daemon's metrics port. It owns the status page, and the metrics of the whole archive and of the GPUs'
// sensors. It answers from the last overview of the archive, which is read in the background, so no request waits for a store or
// adds to its load.
package monitor

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"golang.org/x/net/netutil"

	"nlda/fta"
	"nlda/internal/base/fault"
	"nlda/internal/base/pace"
)

const (
	requestTime    = 30 * time.Second
	scrapesAtOnce  = 8
	maxConnections = 128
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

// CheckAddress says what is wrong with the address of a metrics port.
func CheckAddress(address string) error {
	host, port, err := net.SplitHostPort(address)
	if _, portErr := strconv.ParseUint(port, 10, 16); err != nil || portErr != nil || host == "unix" {
		return fault.Errorf(fault.Invalid, "the metrics address %q is not HOST:PORT, such as :9770 or 127.0.0.1:9770", address)
	}
	return nil
}

// Serve answers on a listener until ctx ends.
func Serve(ctx context.Context, listener net.Listener, opts Options) error {
	m := &monitor{Options: opts, archive: opts.Mover.ArchiveID()}
	gpus, work, rest := new(sensors), prometheus.NewRegistry(), prometheus.NewRegistry()
	labels := prometheus.Labels{"archive": m.archive}
	prometheus.WrapRegistererWith(labels, work).MustRegister(opts.Mover.Metrics())
	prometheus.WrapRegistererWith(labels, rest).MustRegister(append(opts.More, collector(m.collect), collector(gpus.collect))...)
	rest.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}), collectors.NewBuildInfoCollector())

	errorLog, routes := slog.NewLogLogger(opts.Log.Handler(), slog.LevelWarn), http.NewServeMux()
	routes.HandleFunc("GET /{$}", m.servePage)
	routes.Handle("GET /metrics", promhttp.HandlerFor(prometheus.Gatherers{work, rest}, promhttp.HandlerOpts{
		ErrorLog: errorLog, ErrorHandling: promhttp.ContinueOnError, MaxRequestsInFlight: scrapesAtOnce,
	}))
	server := &http.Server{
		Handler: routes, ErrorLog: errorLog, MaxHeaderBytes: 16 << 10,
		ReadTimeout: requestTime, WriteTimeout: requestTime, IdleTimeout: 4 * requestTime,
	}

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
	context.AfterFunc(ctx, func() { _ = server.Close() })
	// Anyone can connect, and must not use up the descriptors that transfers need.
	if err := server.Serve(netutil.LimitListener(listener, maxConnections)); !errors.Is(err, http.ErrServerClosed) {
		return err
	}
	return nil
}

func repeat(ctx context.Context, do func()) {
	for err := ctx.Err(); err == nil; err = pace.Sleep(ctx, sampleEvery) {
		do()
	}
}
