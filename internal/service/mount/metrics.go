package mount

import (
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/sys/unix"

	"nlda/fta"
)

// counts has the kernel's requests.
type counts struct{ requests, seconds *prometheus.CounterVec }

func newCounts() counts {
	c := counts{
		prometheus.NewCounterVec(prometheus.CounterOpts{
			Name: "fta_mount_requests_total", Help: "Requests from the kernel that have ended, by their kind and errno.",
		}, []string{"op", "result"}),
		prometheus.NewCounterVec(prometheus.CounterOpts{
			Name: "fta_mount_request_seconds_total", Help: "Time that those requests have taken.",
		}, []string{"op"}),
	}
	// Prometheus sees no increase in a series that starts at 1.
	for _, op := range []string{"lookup", "getattr", "open", "read", "lseek", "opendir", "readdir"} {
		c.requests.WithLabelValues(op, unix.ErrnoName(unix.EIO))
	}
	return c
}

func (c counts) add(op string, status fuse.Status, took time.Duration) {
	result := "OK"
	if status != fuse.OK {
		result = unix.ErrnoName(syscall.Errno(status))
	}
	c.requests.WithLabelValues(op, result).Inc()
	c.seconds.WithLabelValues(op).Add(took.Seconds())
}

func (s *server) collectors() []prometheus.Collector {
	reader := func(pick func(fta.FSStats) int64) func() float64 {
		return func() float64 { return float64(pick(s.fs.Stats())) }
	}
	fetched := func(when string, pick func(fta.FSStats) int64) prometheus.Collector {
		return prometheus.NewCounterFunc(prometheus.CounterOpts{
			Name: "fta_mount_fetched_bytes_total", Help: "File data that has been fetched from the archive, for a read or ahead of one.",
			ConstLabels: prometheus.Labels{"when": when},
		}, reader(pick))
	}
	return []prometheus.Collector{
		s.counts.requests, s.counts.seconds,
		fetched("on_demand", func(s fta.FSStats) int64 { return s.OnDemand }),
		fetched("ahead", func(s fta.FSStats) int64 { return s.Ahead }),
		prometheus.NewCounterFunc(prometheus.CounterOpts{Name: "fta_mount_read_bytes_total", Help: "File data that has been given to the kernel."},
			reader(func(s fta.FSStats) int64 { return s.Read })),
		prometheus.NewGaugeFunc(prometheus.GaugeOpts{Name: "fta_mount_cache_bytes", Help: "Memory that holds data which has been fetched ahead."},
			reader(func(s fta.FSStats) int64 { return s.Cached })),
		prometheus.NewGaugeFunc(prometheus.GaugeOpts{Name: "fta_mount_open_files", Help: "Files and directories that are open."},
			reader(func(s fta.FSStats) int64 { return s.OpenFiles })),
		prometheus.NewGaugeFunc(prometheus.GaugeOpts{Name: "fta_mount_known_files", Help: "Files whose attributes the mount has in memory."},
			func() float64 { return float64(s.nodes.count()) }),
	}
}
