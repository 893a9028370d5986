package daemon

import (
	"context"
	"sync"

	"github.com/prometheus/client_golang/prometheus"

	"nlda/gpu"
	"nlda/internal/service/monitor"
)

func newRequestCounter() *prometheus.CounterVec {
	return prometheus.NewCounterVec(prometheus.CounterOpts{
		Name: "fta_requests_total", Help: "Requests that have ended, by the call and the result that the audit log has.",
	}, []string{"call", "result"})
}

// serveMetrics opens the metrics port, if the config has one. The port stays open after ctx ends, until stop is called, so that a
// drain can be watched.
func (s *server) serveMetrics(ctx context.Context) (stop func(), err error) {
	cfg := s.config.Serve
	if cfg.MetricsListen == "" {
		return func() {}, nil
	}
	listener, err := monitor.Listen(ctx, cfg.MetricsListen)
	if err != nil {
		return nil, err
	}
	opts := monitor.Options{
		Mover: s.mover, Name: s.mover.Name(), SweepEvery: cfg.SweepEvery.Duration, Lease: cfg.Lease.Duration,
		Sensors: gpu.Mode(s.config.Codec) != gpu.Never, More: s.collectors(), Log: s.log,
	}
	ctx, cancel := context.WithCancel(context.WithoutCancel(ctx))
	var serving sync.WaitGroup
	serving.Go(func() {
		if err := monitor.Serve(ctx, listener, opts); err != nil {
			s.log.Error("the metrics port has failed", "error", err)
		}
	})
	s.log.Info("serving metrics", "address", listener.Addr().String())
	return func() {
		cancel()
		serving.Wait()
	}, nil
}

func (s *server) collectors() []prometheus.Collector {
	all := []prometheus.Collector{s.requests, prometheus.NewGaugeFunc(
		prometheus.GaugeOpts{Name: "fta_open_calls", Help: "Commands that run or wait on this daemon."}, s.openCalls)}
	all = append(all, prometheus.NewGaugeFunc(
		prometheus.GaugeOpts{Name: "fta_hung_file_systems", Help: "File systems that have stopped answering this daemon."},
		func() float64 { return float64(len(s.mover.Hung())) }))
	for queue, waiting := range map[string]func() int{"transfers": s.slots.transfers.Waiting, "other_calls": s.slots.waitingOthers, "memory": s.mover.Waiting} {
		all = append(all, prometheus.NewGaugeFunc(prometheus.GaugeOpts{
			Name: "fta_queue_length", Help: "Commands that wait for their turn, or stripes for memory.", ConstLabels: prometheus.Labels{"queue": queue},
		}, func() float64 { return float64(waiting()) }))
	}
	return all
}

func (s *server) openCalls() (n float64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, calls := range s.calls {
		n += float64(calls)
	}
	return n
}
