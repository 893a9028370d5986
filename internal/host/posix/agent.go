package posix

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"runtime"
	"slices"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"nlda/internal/base/busy"
	"nlda/internal/base/fault"
	"nlda/internal/host/launch"
)

const (
	agentCommand = "act-as-user"
	// connsVariable tells the child how many connections it has.
	connsVariable = "CONNS"
	// agentTimeout is longer than the failover of a parallel file system's server.
	agentTimeout = 20 * time.Minute
)

// agentConns is how many requests an agent can have under way.
var agentConns = Descriptors(64, 64)

// Agent accesses files as a given user, from a working directory of that user's. Every call that takes a name or changes a
// file's attributes is made by a child process, which has the user's ids and no privileges or secrets. Files and
// directories that are opened through an Agent go on using that Agent.
type Agent struct {
	// Clocks and Gate may be set before the agent is used. Several agents can share them.
	Clocks Clocks
	Gate   *Gate

	setup agentSetup
	start func() error
	// idle has the connections that are not in use, and free a token for each. The last one used is used first, since the first
	// request on a connection costs several times as much as later ones.
	mu   sync.Mutex
	idle []*agentConn
	free chan struct{}
	// ended is cancelled when the agent stops working. Its cause says why.
	ended context.Context
	end   context.CancelCauseFunc
}

// Clocks measure the time spent in calls through an agent. Any of them may be nil.
type Clocks struct{ Metadata, Read, Write *busy.Clock }

func (a *Agent) clocks() Clocks {
	if a == nil {
		return Clocks{}
	}
	return a.Clocks
}

// Self is the nil Agent. It makes all calls in this process, as this process's user.
var Self *Agent

type agentSetup struct {
	User  User
	Dir   string
	Umask uint32
}

var errAgentClosed = fault.Errorf(fault.Unavailable, "the process that acts for the user has been ended")

// NewAgent returns an agent whose process starts when it is first needed. The program must call ServeAsAgent first thing.
func NewAgent(user User, dir string, umask uint32) *Agent {
	a := &Agent{setup: agentSetup{user, dir, umask}, free: make(chan struct{}, agentConns)}
	a.ended, a.end = context.WithCancelCause(context.Background())
	a.start = sync.OnceValue(func() error {
		err := a.spawn()
		if err != nil {
			a.end(err)
		}
		return err
	})
	return a
}

// Close ends the agent's process, and with it any call that is under way.
func (a *Agent) Close() {
	if a != nil {
		a.end(errAgentClosed)
		_ = a.start() // starts nothing now, but waits for a start that is in progress
	}
}

// Err returns the reason why the agent has stopped working, or nil if it has not.
func (a *Agent) Err() error {
	if a == nil {
		return nil
	}
	return context.Cause(a.ended)
}

func (a *Agent) uid() uint32 {
	if a == nil {
		return euid()
	}
	return a.setup.User.UID
}

func (a *Agent) spawn() error {
	if err := a.Err(); err != nil {
		return err
	} else if euid() != 0 && a.uid() != euid() {
		return fault.Errorf(fault.Denied, "the daemon does not run as root, so it can reach files only for user %d", euid())
	}
	// The child starts as root and drops its privileges itself, because the user could trace a process that was executed
	// under the user's ids.
	var passed []*os.File
	for range agentConns {
		pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
		if err != nil {
			return fault.Errorf(fault.Unavailable, "start a process for user %d: %w", a.uid(), err)
		}
		theirs := os.NewFile(uintptr(pair[1]), "agent")
		defer theirs.Close()
		c, err := newAgentConn(pair[0])
		if err != nil {
			return fault.Errorf(fault.Unavailable, "start a process for user %d: %w", a.uid(), err)
		}
		context.AfterFunc(a.ended, func() { _ = c.conn.Close() })
		a.idle = slices.Insert(a.idle, 0, c) // the child is set up through the first
		a.free <- struct{}{}
		passed = append(passed, theirs)
	}
	env := []string{"GOMAXPROCS=8", fmt.Sprint(connsVariable, "=", agentConns)}
	if err := launch.Start(a.ended, agentCommand, env, passed); err != nil {
		return fault.Errorf(fault.Unavailable, "start a process for user %d: %w", a.uid(), err)
	}
	_, _, err := a.exchange(agentRequest{Setup: &a.setup})
	return err
}

// ask sends the child a request, with the open files that the request works on. It returns the reply, and the file that the
// child opened, if any.
func (a *Agent) ask(request agentRequest, fds ...int) (reply agentReply, fd int, err error) {
	if err := a.start(); err != nil {
		return reply, 0, err
	}
	reply, opened, err := a.exchange(request, fds...)
	if len(opened) > 0 {
		fd = opened[0]
	}
	return reply, fd, err
}

func (a *Agent) exchange(request agentRequest, fds ...int) (reply agentReply, opened []int, err error) {
	c := a.takeConn()
	defer a.returnConn(c)
	width, leave := a.Gate.enter(max(request.Width, 1))
	defer leave()
	request.Width = width
	if err := a.Err(); err != nil {
		return reply, nil, err
	}
	defer a.Clocks.Metadata.Enter().Leave()
	if len(fds) > 0 && fds[0] == unix.AT_FDCWD {
		fds = nil
	}
	deadlineErr := c.conn.SetDeadline(time.Now().Add(agentTimeout))
	sendErr := send(c, &request, fds)
	if err = cmp.Or(deadlineErr, sendErr); err == nil {
		opened, err = receive(c, &reply)
	}
	switch {
	case err != nil:
		a.end(fault.Errorf(fault.Unavailable, "the process that acts for the user has gone: %s", err.Error()))
	case reply.CloseErr != nil:
		// A network file system reports a failed write only once, and it has reported this one to the child's close. The
		// writer would never see the error, so the whole agent must fail.
		a.end(reply.CloseErr)
	default:
		return reply, opened, reply.Err.orNil()
	}
	for _, fd := range opened {
		File{fd: fd}.Release()
	}
	return reply, nil, a.Err()
}

func (a *Agent) takeConn() *agentConn {
	<-a.free
	a.mu.Lock()
	defer a.mu.Unlock()
	c := a.idle[len(a.idle)-1]
	a.idle = a.idle[:len(a.idle)-1]
	return c
}

func (a *Agent) returnConn(c *agentConn) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.idle = append(a.idle, c)
	a.free <- struct{}{}
}

// do is ask for a request that has no result.
func (a *Agent) do(request agentRequest, fds ...int) error {
	_, _, err := a.ask(request, fds...)
	return err
}

// withoutPrivileges runs f with the user's file system uid and none of root's capabilities. f makes one system call on a
// file that the user has opened. That way the data need not pass through the child, but still counts against the user's
// quota on the file system. Only the calling thread is changed, so f must do nothing else.
func (a *Agent) withoutPrivileges(f func() error) error {
	if a.uid() == euid() {
		return f()
	}
	runtime.LockOSThread()
	header := unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}
	var ours [2]unix.CapUserData
	err := unix.Capget(&header, &ours[0])
	if err == nil {
		none := ours
		none[0].Effective, none[1].Effective = 0, 0
		uidErr := unix.Setfsuid(int(a.uid()))
		capsErr := unix.Capset(&header, &none[0])
		if err = cmp.Or(uidErr, capsErr); err == nil {
			err = f()
		}
		capsErr = unix.Capset(&header, &ours[0])
		uidErr = unix.Setfsuid(int(euid()))
		if undoErr := cmp.Or(capsErr, uidErr); undoErr != nil {
			panic(fmt.Sprint("a thread cannot have its privileges back: ", undoErr))
		}
	}
	runtime.UnlockOSThread()
	return err
}

// PeekLink reads a link without the child, which may be stuck. Where root is squashed, only the user's id may get to the link.
func (a *Agent) PeekLink(path string) (target string, err error) {
	read := func() (err error) {
		target, err = os.Readlink(path)
		return err
	}
	if err = read(); a != nil && errors.Is(err, os.ErrPermission) {
		err = a.withoutPrivileges(read)
	}
	return target, err
}

func newAgentConn(fd int) (*agentConn, error) {
	conn, err := launch.ConnOf(os.NewFile(uintptr(fd), "agent"))
	if err != nil {
		return nil, err
	}
	return wrapConn(conn), nil
}
