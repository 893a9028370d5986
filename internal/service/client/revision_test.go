package client

import (
	"context"
	"errors"
	"net"
	"os"
	"path/filepath"
	"sync/atomic"
	"testing"

	"google.golang.org/grpc"

	"nlda/fta"
	"nlda/internal/dev/treetest"
	"nlda/internal/service/wire"
	ftapb "nlda/proto"
)

// fakeDaemon gives a revision, and answers every rm and verify with success.
type fakeDaemon struct {
	ftapb.UnimplementedArchiveServer
	revision uint32
	address  string
	calls    atomic.Int32
}

func startDaemon(t *testing.T, revision uint32) *fakeDaemon {
	dir, err := os.MkdirTemp("", "fta-") //nolint:usetesting // short, for the socket
	treetest.Must(t, err)
	listener, err := new(net.ListenConfig).Listen(t.Context(), "unix", filepath.Join(dir, "sock"))
	treetest.Must(t, err)
	d, server := &fakeDaemon{revision: revision, address: "unix:" + listener.Addr().String()}, grpc.NewServer()
	ftapb.RegisterArchiveServer(server, d)
	go func() { _ = server.Serve(listener) }() // until it is stopped
	t.Cleanup(func() {
		server.Stop()
		treetest.Must(t, os.RemoveAll(dir))
	})
	return d
}

func (d *fakeDaemon) Login(context.Context, *ftapb.LoginRequest) (*ftapb.LoginReply, error) {
	return &ftapb.LoginReply{Revision: d.revision}, nil
}

func (d *fakeDaemon) Remove(_ *ftapb.RemoveRequest, stream ftapb.Archive_RemoveServer) error {
	d.calls.Add(1)
	return stream.Send(&ftapb.Report{Call: 1})
}

func (d *fakeDaemon) Verify(_ *ftapb.VerifyRequest, stream ftapb.Archive_VerifyServer) error {
	return d.Remove(nil, stream)
}

func dial(t *testing.T, servers ...string) *Client {
	c, err := Dial(t.Context(), Options{Servers: servers})
	treetest.Must(t, err)
	t.Cleanup(func() { treetest.Must(t, c.Close()) })
	return c
}

func TestAnOldDaemonIsNotSentWhatItWouldIgnore(t *testing.T) {
	old, current, paths := startDaemon(t, 0), startDaemon(t, wire.Revision), []string{"/a[1]"}
	c := dial(t, old.address)
	_, removeErr := c.Remove(t.Context(), paths, fta.RemoveOptions{NoGlob: true})
	_, verifyErr := c.Verify(t.Context(), paths, fta.VerifyOptions{MinMargin: new(0)})
	if !errors.Is(removeErr, fta.ErrInvalid) || !errors.Is(verifyErr, fta.ErrInvalid) || old.calls.Load() != 0 {
		t.Fatalf("%v; %v; %d calls", removeErr, verifyErr, old.calls.Load())
	}

	warned := false
	watch := fta.Watch{OnEvent: func(e fta.Event) { warned = e.Kind == fta.EventWarning }}
	if _, err := c.Verify(t.Context(), paths, fta.VerifyOptions{Watch: watch, Against: t.TempDir()}); err != nil || !warned {
		t.Errorf("a verify that release 1 knows: %v, warned: %v", err, warned)
	}

	_, err := dial(t, old.address, current.address).Remove(t.Context(), paths, fta.RemoveOptions{NoGlob: true})
	if err != nil || old.calls.Load() != 1 || current.calls.Load() != 1 {
		t.Errorf("with a newer daemon next: %v, %d and %d calls", err, old.calls.Load(), current.calls.Load())
	}
}
