package mountcmd

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"os/exec"
	"syscall"

	"golang.org/x/sys/unix"
)

// backgroundEnv marks the process that --background starts. It has readyFD, to which it writes a byte once the mount answers.
const (
	backgroundEnv = "FTA_MOUNT_BACKGROUND"
	readyFD       = 3
)

func isBackground() bool { return os.Getenv(backgroundEnv) != "" }

// startInBackground runs the same command line in a session of its own, and waits until that has mounted or failed.
func (c *command) startInBackground(ctx context.Context) error {
	self, err := os.Executable()
	if err != nil {
		return err
	}
	ready, theirs, err := os.Pipe()
	if err != nil {
		return err
	}
	defer ready.Close()
	child := exec.CommandContext(context.WithoutCancel(ctx), self, c.Args...)
	child.Args[0], child.Env = os.Args[0], append(os.Environ(), backgroundEnv+"=1")
	child.Stderr, child.ExtraFiles, child.SysProcAttr = os.Stderr, []*os.File{theirs}, &syscall.SysProcAttr{Setsid: true}
	if err := errors.Join(child.Start(), theirs.Close()); err != nil {
		return err
	}
	defer context.AfterFunc(ctx, func() { _ = child.Process.Signal(syscall.SIGTERM) })() // which fails only if it has ended
	if n, _ := ready.Read(make([]byte, 1)); n == 1 {
		return context.Cause(ctx)
	}
	err = child.Wait()
	if code := child.ProcessState.ExitCode(); code > 0 {
		os.Exit(code) //nolint:gocritic // the child has printed why, and nothing needs cleaning up
	}
	return fmt.Errorf("the mount's process has ended: %w", cmp.Or(err, errors.New("it was stopped")))
}

// announce tells whoever has started the mount that it answers.
func (c *command) announce(log *slog.Logger) {
	var err error
	if isBackground() {
		err = c.leaveParent()
	} else if socket := os.Getenv("NOTIFY_SOCKET"); socket != "" {
		err = notifySystemd(socket)
	}
	if err != nil {
		log.Warn("it cannot be announced that the mount is ready", "error", err)
	}
}

// leaveParent lets go of the parent's working directory, and of its standard error, for whose end a caller may be waiting.
func (c *command) leaveParent() error {
	sink, err := os.OpenFile(cmp.Or(c.logFile, os.DevNull), os.O_WRONLY|os.O_APPEND, 0)
	if err == nil {
		err = errors.Join(unix.Dup3(int(sink.Fd()), unix.Stderr, 0), sink.Close(), os.Chdir("/"))
	}
	_, writeErr := unix.Write(readyFD, []byte{1})
	return errors.Join(err, writeErr, unix.Close(readyFD))
}

func notifySystemd(socket string) error {
	conn, err := net.DialUnix("unixgram", nil, &net.UnixAddr{Name: socket})
	if err != nil {
		return err
	}
	_, err = conn.Write([]byte("READY=1"))
	return errors.Join(err, conn.Close())
}
