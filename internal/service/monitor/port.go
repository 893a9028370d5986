package monitor

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"strconv"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"golang.org/x/net/netutil"

	"nlda/internal/base/fault"
)

const (
	requestTime    = 30 * time.Second
	scrapesAtOnce  = 8
	maxConnections = 128
)

// CheckAddress says what is wrong with the address of a metrics port.
func CheckAddress(address string) error {
	host, port, err := net.SplitHostPort(address)
	if _, portErr := strconv.ParseUint(port, 10, 16); err != nil || portErr != nil || host == "unix" {
		return fault.Errorf(fault.Invalid, "the metrics address %q is not HOST:PORT, such as :9770 or 127.0.0.1:9770", address)
	}
	return nil
}

// Listen opens a metrics port.
func Listen(ctx context.Context, address string) (net.Listener, error) {
	if err := CheckAddress(address); err != nil {
		return nil, err
	}
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", address)
	if err != nil {
		return nil, fmt.Errorf("serve metrics on %s: %w", address, err)
	}
	return listener, nil
}

// NewRegistry returns a registry that has the metrics of the Go runtime and the process.
func NewRegistry() *prometheus.Registry {
	r := prometheus.NewRegistry()
	r.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}), collectors.NewBuildInfoCollector())
	return r
}

// ServeMetrics is Serve for a process that is not a daemon, and has only metrics of its own.
func ServeMetrics(ctx context.Context, listener net.Listener, metrics prometheus.Gatherer, log *slog.Logger) error {
	return serveRoutes(ctx, listener, http.NewServeMux(), metrics, log)
}

func serveRoutes(ctx context.Context, listener net.Listener, routes *http.ServeMux, metrics prometheus.Gatherer, log *slog.Logger) error {
	errorLog := slog.NewLogLogger(log.Handler(), slog.LevelWarn)
	routes.Handle("GET /metrics", promhttp.HandlerFor(metrics, promhttp.HandlerOpts{
		ErrorLog: errorLog, ErrorHandling: promhttp.ContinueOnError, MaxRequestsInFlight: scrapesAtOnce,
	}))
	server := &http.Server{
		Handler: routes, ErrorLog: errorLog, MaxHeaderBytes: 16 << 10,
		ReadTimeout: requestTime, WriteTimeout: requestTime, IdleTimeout: 4 * requestTime,
	}
	context.AfterFunc(ctx, func() { _ = server.Close() })
	// Anyone can connect, and must not use up the descriptors that transfers need.
	if err := server.Serve(netutil.LimitListener(listener, maxConnections)); !errors.Is(err, http.ErrServerClosed) {
		return err
	}
	return nil
}
