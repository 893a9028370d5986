// Package daemon serves an archive over gRPC. It owns who a caller is, what is admitted and when, the audit log, draining and the
// schedule of upkeep. What a caller may do to a file, and all work on jobs, it leaves to package fta.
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
	"nlda/internal/base/fair"
	"nlda/internal/base/fault"
	"nlda/internal/host/config"
	"nlda/internal/service/wire"
	ftapb "nlda/proto"
)

const (
	// CommitTime is how long a call has to commit its work, once it is told to stop.
	CommitTime = 18 * time.Second
	// lightCalls is how many other calls may run for each transfer.
	lightCalls = 2
)

type server struct {
	ftapb.UnimplementedArchiveServer
	config *config.Config
	mover  *fta.Mover
	log    *slog.Logger
	audit  *slog.Logger
	roles  roles

	transfers, others *fair.Semaphore
	requests          *prometheus.CounterVec
	lastCall          atomic.Uint64
	mu                sync.Mutex
	calls             map[uint32]int // running or waiting, by user

	// No call starts once draining has ended, and all are interrupted when stopping has.
	draining, stopping context.Context
}

// Run serves until ctx ends, and then drains: it takes no more calls or units, hands back those of jobs, and gives the calls that
// are under way some time to end. The config's Serve says where it listens.
func Run(ctx context.Context, cfg *config.Config, log *slog.Logger) (err error) {
	s := &server{config: cfg, log: log, draining: ctx, calls: map[uint32]int{}, requests: newRequestCounter()}
	s.transfers, s.others = slots(cfg.Serve.MaxTransfers), slots(lightCalls*cfg.Serve.MaxTransfers)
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

// slots keeps one for a user who has none, if there are enough.
func slots(n int) *fair.Semaphore { return fair.New(int64(n), int64(min(n/4, 1))) }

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
			_ = os.Remove(address) // left by a daemon that was killed; Listen tells if it is still there
		} else if err == nil {
			_ = conn.Close()
		}
	}
	listener, err := system.Listen(ctx, network, address)
	if err != nil {
		return nil, err
	}
	if err := os.Chmod(address, 0o666); err != nil { // the kernel says who connects
		return nil, errors.Join(err, listener.Close())
	}
	return listener, nil
}

func (s *server) serve(ctx context.Context, listeners []net.Listener) error {
	gate, err := newGate()
	if err != nil {
		return err
	}
	ctx, drain := context.WithCancel(ctx)
	defer drain()
	stopping, stop := context.WithCancel(context.WithoutCancel(ctx))
	defer stop()
	s.draining, s.stopping = ctx, stopping
	rpc := grpc.NewServer(
		grpc.Creds(gate), grpc.UnaryInterceptor(s.interceptUnary), grpc.StreamInterceptor(s.interceptStream),
		grpc.MaxRecvMsgSize(wire.MaxRequest), grpc.MaxHeaderListSize(64<<10), grpc.MaxConcurrentStreams(uint32(s.config.Serve.MaxUserCalls)+8),
		grpc.StaticStreamWindowSize(wire.Window), grpc.StaticConnWindowSize(2*wire.Window), grpc.ConnectionTimeout(loginTime),
		// A client that is only suspended, as by Ctrl-Z, answers no ping. TCP's own probes find a host that has died.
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
	for _, c := range s.chores() {
		background.Go(func() { s.keepUp(ctx, c) })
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
	// A client that does not read its last reports, or that watches the health, must not hold this up.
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
