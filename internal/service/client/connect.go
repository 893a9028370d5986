// Package client reaches an archive through its daemons, with the methods of fta.Archive. It chooses a daemon, authenticates both
// ends of the connection, and decides which calls can be made again on another daemon.
package client

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"net"
	"os"
	"strings"
	"sync/atomic"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/connectivity"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/status"

	"nlda/internal/base/fault"
	"nlda/internal/host/posix"
	"nlda/internal/service/munge"
	"nlda/internal/service/wire"
	ftapb "nlda/proto"
)

const (
	// The client gives up on a daemon that takes longer than connectTime to accept its login, or is silent for twice pingTime.
	connectTime = 10 * time.Second
	pingTime    = 15 * time.Second
	maxReport   = 64 << 20
)

// Options says how to reach the daemons.
type Options struct {
	// Servers are tried in order.
	Servers []string
	Munge   munge.Socket
	// As, if set, is the user to act for.
	As *uint32
	// Umask, if set, is used in place of the process's own.
	Umask *uint32
	// Patient makes Dial keep trying for up to two minutes while no daemon is available.
	Patient bool
	// OnRefusal, if set, makes a call that a daemon refuses for now, as it does at a limit on jobs or on calls, wait and try again
	// until its context ends. It is called with the first refusal of each call.
	OnRefusal func(error)
	// OnFailover, if set, is called when a call moves on from a daemon that had begun it.
	OnFailover func(error)
}

// Client has a connection to one daemon at a time, and makes one call at a time.
type Client struct {
	opts    Options
	current int // the index in opts.Servers of the daemon in use
	conn    *grpc.ClientConn
	api     ftapb.ArchiveClient
	login   *ftapb.LoginReply
}

// Dial connects to the first daemon that accepts the login.
func Dial(ctx context.Context, opts Options) (*Client, error) {
	for _, server := range opts.Servers {
		if _, _, err := wire.ParseAddress(server); err != nil {
			return nil, err
		}
	}
	c := &Client{opts: opts}
	return c, c.reconnect(ctx, opts.Patient, nil)
}

// Close closes the connection.
func (c *Client) Close() error {
	if c.conn != nil {
		_ = c.conn.Close() // no call is under way
		c.conn = nil
	}
	return nil
}

// leave closes the connection, so that the next call begins with the next daemon.
func (c *Client) leave() {
	_ = c.Close() // which cannot fail
	c.current = (c.current + 1) % len(c.opts.Servers)
}

// Slurm returns the site's transfer partition, and its other arguments for sbatch.
func (c *Client) Slurm() (partition string, args []string) {
	return c.login.GetSlurmPartition(), c.login.GetSbatchArgs()
}

// IsRelease1 reports whether the daemon in use is of release 1, which lacks many of a transfer's options.
func (c *Client) IsRelease1() bool { return c.login.GetRevision() < wire.SafetyRevision }

func (c *Client) server() string { return c.opts.Servers[c.current] }

// connectAny connects to the next daemon that accepts the login, other than those that have already passed the call on.
func (c *Client) connectAny(ctx context.Context, outOfReach map[int]error) error {
	reasons := map[int]error{}
	maps.Copy(reasons, outOfReach)
	for range c.opts.Servers {
		if reasons[c.current] == nil {
			switch err := c.connect(ctx); {
			case err == nil:
				return nil
			case ctx.Err() != nil:
				return stopped(ctx)
			case errors.Is(err, fault.Denied):
				reasons[c.current] = err
			default:
				reasons[c.current] = fault.Mark(fault.Unavailable, err)
			}
		}
		c.current = (c.current + 1) % len(c.opts.Servers)
	}
	return c.noDaemon(reasons)
}

// noDaemon returns the error for when each daemon has a reason not to serve. It is fault.Unavailable if waiting could help with
// any of them.
func (c *Client) noDaemon(reasons map[int]error) error {
	var texts []string
	kind := fault.Invalid
	for i, server := range c.opts.Servers {
		if errors.Is(reasons[i], fault.Denied) && !errors.Is(kind, fault.Unavailable) {
			kind = fault.Denied
		} else if fault.KindOf(reasons[i]) == fault.KindOf(fault.Unavailable) {
			kind = fault.Unavailable
		}
		texts = append(texts, fmt.Sprintf("%s: %s", server, reasons[i]))
	}
	if len(texts) == 1 {
		return fault.Errorf(kind, "daemon %s", texts[0])
	}
	return fault.Errorf(kind, "no daemon can be used: %s", strings.Join(texts, "; "))
}

func stopped(ctx context.Context) error {
	return fault.Errorf(fault.Unavailable, "stopped early (%w): run the same command again to finish", context.Cause(ctx))
}

// checkDaemonUser refuses a daemon that is run by anyone but root or this user, since the client will tell it about this user's
// files. While the real daemon is down, any user could listen on its socket or port.
func checkDaemonUser(uid uint32) error {
	if uid != 0 && int(uid) != os.Geteuid() {
		return fault.Errorf(fault.Denied, "it is run by user %d, and not by root or by you", uid)
	}
	return nil
}

// bindingTLS makes a TLS connection without checking the certificate, and passes on the connection's channel binding. The Login
// then uses the binding to authenticate the daemon.
type bindingTLS struct {
	credentials.TransportCredentials
	binding chan string
}

func (s bindingTLS) Clone() credentials.TransportCredentials { return s }

func (s bindingTLS) ClientHandshake(ctx context.Context, authority string, conn net.Conn) (net.Conn, credentials.AuthInfo, error) {
	conn, info, err := s.TransportCredentials.ClientHandshake(ctx, authority, conn)
	if err != nil {
		return nil, nil, err
	}
	binding, err := wire.Binding(info.(credentials.TLSInfo).State)
	s.binding <- binding
	return conn, info, err
}

func (c *Client) connect(ctx context.Context) (err error) {
	ctx, cancel := context.WithTimeout(ctx, connectTime)
	defer cancel()
	network, address, _ := wire.ParseAddress(c.server()) // as Dial has checked
	raw, err := new(net.Dialer).DialContext(ctx, network, address)
	if op, ok := errors.AsType[*net.OpError](err); ok {
		if errors.Is(err, fs.ErrPermission) {
			return fault.Mark(fault.Denied, op.Err)
		}
		return op.Err
	} else if err != nil {
		return err
	}
	defer func() {
		if err != nil {
			_, _ = raw.Close(), c.Close()
		}
	}()
	transport, binding := insecure.NewCredentials(), make(chan string, 1)
	if local, ok := raw.(*net.UnixConn); ok {
		peer, err := wire.PeerOf(local, nil)
		if err != nil {
			return err
		} else if err := checkDaemonUser(peer.Uid); err != nil {
			return err
		}
	} else {
		transport = bindingTLS{credentials.NewTLS(&tls.Config{MinVersion: tls.VersionTLS13, InsecureSkipVerify: true}), binding}
	}
	// Let gRPC dial only once. Otherwise it would reconnect by itself, without a check of who is listening by then.
	var used atomic.Bool
	dial := func(context.Context, string) (net.Conn, error) {
		if used.Swap(true) {
			return nil, errors.New("the connection is lost")
		}
		return raw, nil
	}
	c.conn, err = grpc.NewClient("passthrough:///fta", grpc.WithContextDialer(dial), grpc.WithTransportCredentials(transport),
		grpc.WithIdleTimeout(0), grpc.WithDisableRetry(), grpc.WithKeepaliveParams(keepalive.ClientParameters{Time: pingTime, Timeout: pingTime}),
		grpc.WithStaticStreamWindowSize(wire.Window), grpc.WithStaticConnWindowSize(2*wire.Window),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(maxReport)))
	if err != nil {
		return err
	}
	c.api = ftapb.NewArchiveClient(c.conn)
	if network == "unix" {
		return c.logIn(ctx, "")
	}
	for c.conn.Connect(); len(binding) == 0; {
		if state := c.conn.GetState(); state == connectivity.TransientFailure || !c.conn.WaitForStateChange(ctx, state) {
			return errors.New("it does not answer as a daemon does, with TLS")
		}
	}
	return c.logIn(ctx, <-binding)
}

func (c *Client) logIn(ctx context.Context, binding string) (err error) {
	dir, _ := RealWorkDir() // without a working directory, only relative paths fail
	request := &ftapb.LoginRequest{Directory: []byte(dir), Umask: *cmp.Or(c.opts.Umask, new(posix.Umask())), AsUid: c.opts.As}
	if binding != "" {
		if request.Credential, err = c.opts.Munge.Encode(wire.FromClient+binding, munge.Anyone, wire.CredentialLife); err != nil {
			return fault.Errorf(kindOfMungeError(err), "there is no credential to show it: %w", err)
		}
	}
	if c.login, err = c.api.Login(ctx, request); err != nil {
		if failure := wire.Failure(err); failure != nil {
			return failure
		}
		return errors.New(status.Convert(err).Message())
	} else if binding == "" {
		return nil
	}
	proof, err := c.opts.Munge.Decode(c.login.GetCredential())
	if err == nil && proof.Payload != wire.FromDaemon+binding {
		err = errors.New("its credential was not made for this connection")
	}
	if err != nil {
		return fault.Errorf(kindOfMungeError(err), "it has not proved who it is: %w", err)
	}
	return checkDaemonUser(proof.UID)
}

// kindOfMungeError tells a munged that is down, which is worth another try, from a credential that is refused.
func kindOfMungeError(err error) error {
	if errors.Is(err, munge.ErrDown) {
		return fault.Unavailable
	}
	return fault.Denied
}
