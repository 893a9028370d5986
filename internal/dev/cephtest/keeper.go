package cephtest

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"syscall"
)

func script(kind string) string {
	_, here, _, _ := runtime.Caller(0)
	return filepath.Join(filepath.Dir(here), "../../../deploy", kind, "dev-cluster")
}

// Keep starts a cluster in a new directory, with the script deploy/KIND/dev-cluster. The cluster stops when stop is called
// or when this process ends, however it ends.
func Keep(kind string, args ...string) (dir string, stop func() error, err error) {
	if dir, err = os.MkdirTemp("", "fta-"+kind+"-"); err != nil {
		return "", nil, err
	}
	const keep = `trap '' PIPE; "$0" up "$@" </dev/null && echo ready && read -r _; "$0" down "$1"; rm -rf "$1"`
	keeper := exec.Command("sh", slices.Concat([]string{"-c", keep, script(kind), dir}, args)...)
	keeper.SysProcAttr = &syscall.SysProcAttr{Setpgid: true} // out of reach of the terminal's Ctrl-C
	var stderr bytes.Buffer
	keeper.Stderr = &stderr
	stdin, inErr := keeper.StdinPipe()
	out, outErr := keeper.StdoutPipe()
	if err := errors.Join(inErr, outErr, keeper.Start()); err != nil {
		return "", nil, err
	}
	for lines := bufio.NewScanner(out); lines.Scan(); {
		if lines.Text() == "ready" {
			return dir, func() error { return errors.Join(stdin.Close(), keeper.Wait()) }, nil
		}
	}
	err = keeper.Wait()
	return "", nil, errors.Join(fmt.Errorf("the cluster did not start: %s", &stderr), err)
}
