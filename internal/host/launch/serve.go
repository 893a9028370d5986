package launch

import (
	"encoding/json"
	"errors"
	"os"
	"os/exec"
	"os/signal"
	"syscall"

	"golang.org/x/sys/unix"
)

// maxFiles is the most descriptors that Linux passes in one message.
const maxFiles = 253

// Serve returns at once, unless this process is a launcher. In that case it starts children until its parent has gone, and exits.
func Serve() {
	if len(os.Args) != 2 || os.Args[1] != launcherCommand {
		return
	}
	// A service manager signals the children too, and a daemon that drains still needs them.
	signal.Ignore(syscall.SIGTERM, syscall.SIGINT, syscall.SIGHUP)
	conn, err := ConnOf(os.NewFile(3, "launcher"))
	if err != nil {
		os.Exit(1)
	}
	message, control := make([]byte, 4096), make([]byte, unix.CmsgSpace(4*maxFiles))
	for {
		n, size, flags, _, err := conn.ReadMsgUnix(message, control)
		if err != nil || n == 0 {
			os.Exit(0)
		}
		var r request
		err = json.Unmarshal(message[:n], &r)
		if flags&unix.MSG_CTRUNC != 0 {
			err = errors.New("the launcher has too many open files")
		}
		if files := filesIn(control[:size]); len(files) > 0 {
			go tend(r, err, files[0], files[1:])
		}
	}
}

func filesIn(control []byte) (files []*os.File) {
	messages, _ := unix.ParseSocketControlMessage(control) // the kernel has written it
	for i := range messages {
		fds, _ := unix.ParseUnixRights(&messages[i]) // nothing else is sent
		for _, fd := range fds {
			files = append(files, os.NewFile(uintptr(fd), "passed"))
		}
	}
	return files
}

// tend starts a child, unless its request has an error already, and kills it when its line is closed.
func tend(r request, err error, lineFile *os.File, files []*os.File) {
	line, lineErr := ConnOf(lineFile)
	var child *exec.Cmd
	if err == nil && lineErr == nil {
		child, err = fork(r, files)
	}
	for _, file := range files {
		_ = file.Close() // nothing was written to it
	}
	if lineErr != nil {
		return // the parent sees the line close
	}
	defer line.Close()
	if err != nil {
		_, _ = line.Write([]byte(err.Error())) // this fails only if the parent no longer waits
		return
	}
	go func() { _ = child.Wait() }() // the parent sees its exit on the files that it has passed
	if _, err := line.Write([]byte(started)); err == nil {
		_, _ = line.Read(make([]byte, 1)) // nothing is sent, so this waits for the end
	}
	_ = child.Process.Kill() // it may have exited
}
