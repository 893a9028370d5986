package main

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"nlda/internal/cli/exit"
	"nlda/internal/dev/treetest"
)

// closedPipe returns the writing end of a pipe whose reader has gone.
func closedPipe(t *testing.T) *os.File {
	r, w, err := os.Pipe()
	must(t, err)
	must(t, r.Close())
	t.Cleanup(func() { must(t, w.Close()) })
	return w
}

func TestCommandsThatChangeThingsOutliveAClosedLog(t *testing.T) {
	t.Parallel()
	s := shell{t: t, dir: t.TempDir(), binary: "fta"}
	s.file("src/file", 100_000)
	for _, c := range []struct {
		line string
		code int
	}{
		{"init archive --disks=4 --data-shards=2 --parity-shards=1 --shard-size=16K", exit.OK},
		{"put absent src /", exit.Partial}, {"get /absent /src out", exit.Partial}, {"chmod 600 /absent /src/file", exit.Partial},
		{"mv /absent /src /moved", exit.Partial}, {"rm -r /absent /moved", exit.Partial}, {"undelete /absent /moved", exit.Partial},
		{"admin key rotate", exit.OK}, {"admin key reseal", exit.OK}, {"admin disk drain 003", exit.OK}, {"admin repair", exit.OK},
		{"admin scrub", exit.OK}, {"admin gc", exit.OK}, {"admin check", exit.OK},
	} {
		cmd := s.command(strings.Fields(c.line)...)
		cmd.Stderr = closedPipe(t)
		if err := cmd.Run(); codeOf(err) != c.code {
			t.Fatalf("fta %s: %v, want exit code %d", c.line, err, c.code)
		}
	}
	treetest.Same(t, s.at("src"), s.at("out/src"))
	s.expect(0, []string{"stat", "/moved/src/file"}, "0600")
}

func TestResultsThatCannotBePrintedAreNoSuccess(t *testing.T) {
	t.Parallel()
	s := newOwnSite(t)
	for i := range 400 { // with -v, more than the output's buffer holds
		treetest.Write(t, s.at(fmt.Sprint("src/", strings.Repeat("n", 240), i)), nil)
	}
	for _, line := range []string{"put -v src /", "get -v --json /src out", "admin key rotate"} {
		var said bytes.Buffer
		cmd := s.command(strings.Fields(line)...)
		cmd.Stdout, cmd.Stderr = closedPipe(t), &said
		if err := cmd.Run(); codeOf(err) != exit.Failed || !strings.Contains(said.String(), "results could not be printed") {
			t.Errorf("fta %s: %v\n%s", line, err, &said)
		}
	}
	treetest.Same(t, s.at("src"), s.at("out/src"))

	for _, line := range []string{"cat /src/file", "ls /src", "ls --json /src", "sum /src", "status", "admin key list", "put -n src /new", "--help"} {
		var said bytes.Buffer
		cmd := s.command(strings.Fields(line)...)
		cmd.Stdout, cmd.Stderr = closedPipe(t), &said
		err := cmd.Run()
		if cmd.ProcessState.Sys().(syscall.WaitStatus).Signal() != syscall.SIGPIPE || said.Len() > 0 {
			t.Errorf("fta %s has not ended quietly: %v\n%s", line, err, &said)
		}
	}
}

// Ctrl-C reaches all of a pipeline, and the program that keeps the log ends first.
func TestAnInterruptedPutEndsInOrderThoughItsLogHasGone(t *testing.T) {
	t.Parallel()
	s := newOwnSite(t)
	cmd := s.command("put", "-", "-T", "/piped", "--progress-every=10ms")
	input, inputErr := cmd.StdinPipe()
	log, logErr := cmd.StderrPipe()
	must(t, errors.Join(inputErr, logErr, cmd.Start()))
	defer input.Close()
	_, err := log.Read([]byte{0})
	must(t, errors.Join(err, log.Close(), cmd.Process.Signal(syscall.SIGINT)))
	if err := cmd.Wait(); codeOf(err) != exit.TryAgain {
		t.Errorf("%v, want exit code %d", err, exit.TryAgain)
	}
}

func TestADaemonOutlivesAClosedLog(t *testing.T) {
	t.Parallel()
	s := newOwnSite(t)
	daemon := s.command("serve", "--listen=unix:s")
	daemon.Stderr = closedPipe(t)
	must(t, daemon.Start())
	user := s.with("FTA_SERVER=unix:s")
	s.eventually("the daemon answered", func() bool { return user.command("ls").Run() == nil })
	user.run(0, "job", "wait", user.id("put", "--detach", "src", "/"))
	must(t, errors.Join(daemon.Process.Signal(syscall.SIGTERM), daemon.Wait()))
}

func TestProgramsThatFtaStartsStillDieOfAClosedPipe(t *testing.T) {
	t.Parallel()
	s := newOwnSite(t)
	s.sh(`sed -i 's|^keyring = .*|keyring_command = "grep SigIgn /proc/self/status >ignored; cat keyring"|' archive/fta.toml`)
	s.run(0, "put", "src", "/")
	ignored, err := strconv.ParseUint(strings.Fields(readText(t, s.at("archive/ignored")))[1], 16, 64)
	if err != nil || ignored&(1<<(syscall.SIGPIPE-1)) != 0 {
		t.Errorf("the keyring's command ignores the signals %x, %v", ignored, err)
	}
}
