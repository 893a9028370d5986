package client

import (
	"context"
	"net"
	"os"
	"path/filepath"
	"sync/atomic"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"nlda/fta"
	"nlda/internal/base/fault"
	"nlda/internal/dev/treetest"
	"nlda/internal/service/wire"
	ftapb "nlda/proto"
)

func TestMain(m *testing.M) { treetest.Main(m) }

var must = treetest.Must

// script is how a fake daemon answers a call, whichever its method. It returns the call's status.
type script func(stream ftapb.Archive_TransferServer) error

// fakeDaemon is a gRPC server on a Unix socket that answers every call on the archive with one script.
type fakeDaemon struct {
	ftapb.UnimplementedArchiveServer
	server     *grpc.Server
	revision   uint32
	address    string
	calls      atomic.Int32
	logins     atomic.Int32
	refusal    atomic.Pointer[error] // of the next logins
	lastLogin  atomic.Pointer[ftapb.LoginRequest]
	interrupts chan *ftapb.InterruptRequest
}

func startDaemon(t *testing.T, answer script) *fakeDaemon {
	return startRevision(t, wire.Revision, answer)
}

func startRevision(t *testing.T, revision uint32, answer script) *fakeDaemon {
	dir, err := os.MkdirTemp("", "fta-") //nolint:usetesting // short, for the socket
	must(t, err)
	listener, err := new(net.ListenConfig).Listen(t.Context(), "unix", filepath.Join(dir, "sock"))
	must(t, err)
	d := &fakeDaemon{revision: revision, address: "unix:" + listener.Addr().String(), interrupts: make(chan *ftapb.InterruptRequest, 1)}
	d.server = grpc.NewServer(grpc.StreamInterceptor(func(_ any, stream grpc.ServerStream, _ *grpc.StreamServerInfo, _ grpc.StreamHandler) error {
		d.calls.Add(1)
		return answer(&grpc.GenericServerStream[ftapb.TransferRequest, ftapb.Report]{ServerStream: stream})
	}))
	ftapb.RegisterArchiveServer(d.server, d)
	go func() { _ = d.server.Serve(listener) }() // until it is stopped
	t.Cleanup(func() {
		d.server.Stop()
		must(t, os.RemoveAll(dir))
	})
	return d
}

func (d *fakeDaemon) Login(_ context.Context, r *ftapb.LoginRequest) (*ftapb.LoginReply, error) {
	defer d.logins.Add(1)
	d.lastLogin.Store(r)
	if refusal := d.refusal.Load(); refusal != nil {
		return nil, *refusal
	}
	return &ftapb.LoginReply{Revision: d.revision}, nil
}

func (d *fakeDaemon) Interrupt(_ context.Context, r *ftapb.InterruptRequest) (*ftapb.InterruptReply, error) {
	d.interrupts <- r
	return new(ftapb.InterruptReply), nil
}

func dial(t *testing.T, servers ...string) *Client { return dialWith(t, Options{Servers: servers}) }

func dialWith(t *testing.T, opts Options) *Client {
	t.Helper()
	c, err := Dial(t.Context(), opts)
	must(t, err)
	t.Cleanup(func() { must(t, c.Close()) })
	return c
}

var (
	errDraining = wire.Status(fault.Mark(fault.Unavailable, wire.ErrDraining))
	// errCutOff is a status as gRPC makes it when a connection fails. Unlike a real failure, it loses no report that came before.
	errCutOff = status.Error(codes.Unavailable, "error reading from server")

	firstReport = &ftapb.Report{Call: 7}
	succeed     = reply(nil, firstReport, reportOf(&ftapb.Item{Item: &ftapb.Item_Job{Job: wire.FromJob(fta.Job{Ended: time.Unix(1, 0)})}}))
)

// reply returns the script that sends some reports, and ends with a status.
func reply(status error, reports ...*ftapb.Report) script {
	return func(stream ftapb.Archive_TransferServer) error {
		for _, report := range reports {
			if err := stream.Send(report); err != nil {
				return err
			}
		}
		return status
	}
}

func reportOf(items ...*ftapb.Item) *ftapb.Report { return &ftapb.Report{Items: items} }

func dataItem(text string) *ftapb.Item {
	return &ftapb.Item{Item: &ftapb.Item_Data{Data: []byte(text)}}
}

func summaryItem(files int64) *ftapb.Item {
	return &ftapb.Item{Item: &ftapb.Item_Summary{Summary: &ftapb.Summary{Files: files}}}
}
