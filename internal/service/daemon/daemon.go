// Package daemon serves an archive over gRPC. It identifies callers, admits and queues their calls, writes the audit log, drains,
// and runs the scheduled tasks. Package fta decides what a caller may do to a file, and does all work on jobs.
package daemon

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"net"
	"os"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"google.golang.org/grpc"
	"google.golang.org/grpc/health"
	"google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/reflection"

	"nlda/fta"
	"nlda/gpu"
	"nlda/internal/base/fault"
	"nlda/internal/host/config"
	"nlda/internal/service/wire"
	ftapb "nlda/proto"
)

// CommitTime is how long a call has to commit its work, once it is told to stop.
const CommitTime = 18 * time.Second

type server struct {
	ftapb.UnimplementedArchiveServer
	config *config.Config
	mover  *fta.Mover
	log    *slog.Logger
	audit  *slog.Logger
	roles  roles

	slots    *slots
	requests *prometheus.CounterVec
	lastCall atomic.Uint64
	mu       sync.Mutex
	calls    map[uint32]int // running or waiting, by user

	// draining is cancelled when the daemon stops admitting calls, and stopping when it interrupts the calls that still run.
	draining, stopping context.Context
}

// Run serves on the addresses in cfg.Serve until ctx ends, and then drains. It admits no more calls, claims no more steps of
// jobs, gives up the claims that it has, and gives running calls drain_time to end before it interrupts them.
func Run(ctx context.Context, cfg *config.Config, log *slog.Logger) (err error) {
	s := &server{config: cfg, log: log, draining: ctx, calls: map[uint32]int{}, requests: newRequestCounter()}
	s.slots = newSlots(cfg.Serve.MaxTransfers)
	if s.roles, err = findRoles(cfg); err != nil {
		return err
	}
	if s.audit, err = openAudit(cfg.Serve.AuditLog); err != nil {
		return err
	}
	opts := fta.MoverOptions{Name: cfg.Serve.Name, Rate: int64(cfg.Serve.BWLimit), Codec: gpu.Mode(cfg.Codec), Log: log}
	if s.mover, err = fta.OpenMover(ctx, cfg.File, opts); err != nil {
		return err
	}
	defer s.mover.Close()
	stopMetrics, err := s.serveMetrics(ctx)
	if err != nil {
		return err
	}
	defer stopMetrics()
	var listeners []net.Listener
	for _, address := range cfg.Serve.Listen {
		listener, err := s.listen(ctx, address)
		if err != nil {
			return fmt.Errorf("listen on %s: %w", address, err)
		}
		defer listener.Close()
		listeners = append(listeners, listener)
	}
	return s.serve(ctx, listeners)
}

func (s *server) listen(ctx context.Context, text string) (net.Listener, error) {
	network, address, err := wire.ParseAddress(text)
	if err != nil {
		return nil, err
	}
	var system net.ListenConfig
	if network == "tcp" {
		if _, err := s.munge().Encode("", uint32(os.Geteuid()), time.Second); err != nil {
			return nil, fault.Errorf(fault.Invalid, "TCP needs MUNGE to tell who calls: %w", err)
		}
		return system.Listen(ctx, network, address)
	}
	if st, err := os.Lstat(address); err == nil && st.Mode().Type() == fs.ModeSocket {
		if conn, err := new(net.Dialer).DialContext(ctx, network, address); errors.Is(err, syscall.ECONNREFUSED) {
			_ = os.Remove(address) // a killed daemon has left it; if this fails, so does Listen
		} else if err == nil {
			_ = conn.Close()
		}
	}
	listener, err := system.Listen(ctx, network, address)
	if err != nil {
		return nil, err
	}
	// Anyone may connect, since the kernel identifies each caller.
	if err := os.Chmod(address, 0o666); err != nil {
		return nil, errors.Join(err, listener.Close())
	}
	return listener, nil
}

func (s *server) serve(ctx context.Context, listeners []net.Listener) error {
	handshake, err := newHandshaker()
	if err != nil {
		return err
	}
	ctx, drain := context.WithCancel(ctx)
	defer drain()
	stopping, stop := context.WithCancel(context.WithoutCancel(ctx))
	defer stop()
	s.draining, s.stopping = ctx, stopping
	rpc := grpc.NewServer(
		grpc.Creds(handshake), grpc.UnaryInterceptor(s.interceptUnary), grpc.StreamInterceptor(s.interceptStream),
		grpc.MaxRecvMsgSize(wire.MaxRequest), grpc.MaxHeaderListSize(64<<10), grpc.MaxConcurrentStreams(uint32(s.config.Serve.MaxUserCalls)+8),
		grpc.StaticStreamWindowSize(wire.Window), grpc.StaticConnWindowSize(2*wire.Window), grpc.ConnectionTimeout(loginTime),
		// The daemon sends no pings, because a client that is only suspended, as by Ctrl-Z, would not answer them. TCP's
		// keepalive detects a host that has died.
		grpc.KeepaliveEnforcementPolicy(keepalive.EnforcementPolicy{MinTime: time.Second, PermitWithoutStream: true}),
	)
	state := health.NewServer()
	state.SetServingStatus(ftapb.Archive_ServiceDesc.ServiceName, grpc_health_v1.HealthCheckResponse_SERVING)
	ftapb.RegisterArchiveServer(rpc, s)
	grpc_health_v1.RegisterHealthServer(rpc, state)
	reflection.Register(rpc)

	var background sync.WaitGroup
	defer background.Wait()
	ready, failed := make(chan struct{}), make(chan error, len(listeners))
	background.Go(func() { s.mover.Work(ctx, func() { close(ready) }) })
	<-ready
	background.Go(func() { s.reportHealth(ctx, state) })
	background.Go(func() { s.mover.KeepCensus(ctx) })
	background.Go(func() { s.mover.KeepGroups(ctx) })
	for _, task := range s.scheduledTasks() {
		background.Go(func() { s.runOnSchedule(ctx, task) })
	}
	for _, listener := range listeners {
		background.Go(func() { failed <- rpc.Serve(listener) })
		s.log.Info("listening", "network", listener.Addr().Network(), "address", listener.Addr().String())
	}
	select {
	case <-ctx.Done():
	case err = <-failed:
	}
	drain()
	state.Shutdown()
	s.log.Info("draining")
	s.awaitCalls(s.config.Serve.DrainTime.Duration)
	stop()
	s.awaitCalls(CommitTime)
	// Close the connections after a second. Otherwise a client that does not read its last reports, or that watches the health
	// service, would hold up the exit.
	defer time.AfterFunc(time.Second, rpc.Stop).Stop()
	rpc.GracefulStop()
	return err
}

func (s *server) awaitCalls(most time.Duration) {
	for began := time.Now(); time.Since(began) < most; time.Sleep(20 * time.Millisecond) {
		s.mu.Lock()
		users := len(s.calls)
		s.mu.Unlock()
		if users == 0 {
			return
		}
	}
}
