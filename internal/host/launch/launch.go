// Package launch starts copies of this program from a helper process, the launcher, that has no file open.
//
// A child that is forked directly gets a copy of each of its parent's descriptors, and closes them when it executes its program.
// FUSE and NFS flush a file on every close. So a daemon that has one file open on a file system that hangs could start no child,
// not even for work on another file system.
package launch

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"sync"
	"syscall"

	"golang.org/x/sys/unix"
)

// launcherCommand is the only argument of the launcher.
const launcherCommand = "launch-children"

// request is one message to the launcher. The child's line comes with it, and then the child's files. The line is a socket on which
// the launcher says how the start went, and whose closing makes it kill the child.
type request struct {
	Arg string
	Env []string
}

// started is what the launcher says if there is no error.
const started = "ok"

// launcher is this process's launcher, if it has one.
var launcher struct {
	sync.Mutex
	conn *net.UnixConn
	cmd  *exec.Cmd
}

// Start runs this program with one argument and an environment, in a session of its own. The child has this process's standard
// error, and files as its descriptors from 3 on. It is killed when ctx ends. The program must call Serve first thing.
func Start(ctx context.Context, arg string, env []string, files []*os.File) error {
	line, theirs, err := socketPair()
	if err != nil {
		return err
	}
	context.AfterFunc(ctx, func() { _ = line.Close() })
	err = send(request{arg, env}, append([]*os.File{theirs}, files...))
	if err := errors.Join(err, theirs.Close()); err != nil {
		return err
	}
	answer := make([]byte, 1024)
	n, err := line.Read(answer)
	if err != nil {
		return fmt.Errorf("the launcher has not answered: %w", err)
	} else if string(answer[:n]) != started {
		return errors.New(string(answer[:n]))
	}
	return nil
}

// send sends a request. It first starts a launcher if there is none, or if that has been killed.
func send(r request, files []*os.File) error {
	message, err := json.Marshal(r)
	if err != nil {
		return err
	}
	var fds []int
	for _, file := range files {
		fds = append(fds, int(file.Fd()))
	}
	launcher.Lock()
	defer launcher.Unlock()
	if launcher.conn != nil {
		if _, _, err := launcher.conn.WriteMsgUnix(message, unix.UnixRights(fds...), nil); err == nil {
			return nil
		}
		_ = launcher.conn.Close() // which ends the launcher, if it is still there
		go func(old *exec.Cmd) { _ = old.Wait() }(launcher.cmd)
	}
	if launcher.conn, launcher.cmd, err = startLauncher(); err == nil {
		_, _, err = launcher.conn.WriteMsgUnix(message, unix.UnixRights(fds...), nil)
	}
	return err
}

func startLauncher() (*net.UnixConn, *exec.Cmd, error) {
	conn, theirs, err := socketPair()
	if err != nil {
		return nil, nil, err
	}
	defer theirs.Close()
	cmd, err := fork(request{launcherCommand, []string{"GOMAXPROCS=2"}}, []*os.File{theirs})
	if err != nil {
		return nil, nil, errors.Join(err, conn.Close())
	}
	return conn, cmd, nil
}

// fork starts a copy of this program as a child of this process.
func fork(r request, files []*os.File) (*exec.Cmd, error) {
	cmd := exec.Command("/proc/self/exe", r.Arg)
	cmd.Args[0], cmd.Dir, cmd.Env, cmd.Stderr, cmd.ExtraFiles = "fta", "/", append([]string{}, r.Env...), os.Stderr, files
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	// Keep the child from inheriting descriptors that a C library opened without O_CLOEXEC. Kernels before 5.11 lack this call.
	_ = unix.CloseRange(3, ^uint(0)>>32, unix.CLOSE_RANGE_CLOEXEC)
	return cmd, cmd.Start()
}

func socketPair() (ours *net.UnixConn, theirs *os.File, err error) {
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_SEQPACKET|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, nil, os.NewSyscallError("socketpair", err)
	}
	theirs = os.NewFile(uintptr(pair[1]), "launcher")
	if ours, err = ConnOf(os.NewFile(uintptr(pair[0]), "launcher")); err != nil {
		return nil, nil, errors.Join(err, theirs.Close())
	}
	return ours, theirs, nil
}

// ConnOf makes a connection of a Unix socket, and closes the file.
func ConnOf(file *os.File) (*net.UnixConn, error) {
	defer file.Close()
	conn, err := net.FileConn(file)
	if err != nil {
		return nil, err
	}
	unixConn, ok := conn.(*net.UnixConn)
	if !ok {
		return nil, errors.Join(errors.New("not a Unix socket"), conn.Close())
	}
	return unixConn, nil
}
