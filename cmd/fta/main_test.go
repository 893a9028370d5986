package main

import (
	"bufio"
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"
	"github.com/spf13/pflag"

	"nlda/fta"
	"nlda/internal/cli/app"
	"nlda/internal/cli/display"
	"nlda/internal/cli/exit"
	"nlda/internal/dev/treetest"
)

var must = treetest.Must

func TestMain(m *testing.M) { testscript.Main(withSharedBinary{m}, map[string]func(){"fta": main}) }

// sharedBinary is a copy of the test binary, named fta, that all users can run. It comes first in PATH.
var sharedBinary string

type withSharedBinary struct{ *testing.M }

func (m withSharedBinary) Run() int {
	dir, err := os.MkdirTemp("", "fta-bin-")
	if err != nil {
		panic(err)
	}
	defer func() { _ = os.RemoveAll(dir) }()
	sharedBinary = filepath.Join(dir, "fta")
	// One large write lets the kernel cache the file in large pages, which makes each of thousands of starts cheaper.
	self, err := os.ReadFile("/proc/self/exe")
	if err = errors.Join(err, os.WriteFile(sharedBinary, self, 0o755), os.Chmod(sharedBinary, 0o755), os.Chmod(dir, 0o755),
		os.Setenv("PATH", dir+":"+os.Getenv("PATH"))); err != nil {
		panic(err)
	}
	return m.M.Run()
}

func TestScripts(t *testing.T) {
	t.Parallel()
	// Full disks are real, small file systems, which takes the right to mount. CI must have it.
	mountErr := exec.CommandContext(t.Context(), "unshare", "-m", "mount", "-t", "tmpfs", "tmpfs", t.TempDir()).Run()
	if mountErr != nil && os.Getenv("CI") != "" {
		t.Fatalf("cannot mount a tmpfs: %v", mountErr)
	}
	testscript.Run(t, testscript.Params{
		Dir: "testdata",
		Setup: func(env *testscript.Env) error {
			env.Setenv("FTA_CONFIG", filepath.Join(env.WorkDir, "archive/fta.toml"))
			env.Setenv("GORACE", "atexit_sleep_ms=0")
			return nil
		},
		Condition: func(cond string) (bool, error) {
			if cond != "mount" {
				return false, fmt.Errorf("unknown condition %q", cond)
			}
			return mountErr == nil, nil
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){
			// exits CODE COMMAND ARG...
			"exits": func(ts *testscript.TestScript, _ bool, args []string) {
				if got := codeOf(ts.Exec(args[1], args[2:]...)); strconv.Itoa(got) != args[0] {
					ts.Fatalf("exit code %d, want %s", got, args[0])
				}
			},
			// json checks that the last standard output is one JSON value.
			"json": func(ts *testscript.TestScript, _ bool, _ []string) {
				if !json.Valid([]byte(ts.ReadFile("stdout"))) {
					ts.Fatalf("not JSON")
				}
			},
			// random FILE SIZE
			"random": func(ts *testscript.TestScript, _ bool, args []string) {
				size, err := strconv.Atoi(args[1])
				ts.Check(errors.Join(err, os.WriteFile(ts.MkAbs(args[0]), treetest.Bytes(args[0], size), 0o644)))
			},
		},
	})
}

func codeOf(err error) int {
	if exit, ok := errors.AsType[*exec.ExitError](err); ok {
		return exit.ExitCode()
	} else if err != nil {
		return -1
	}
	return 0
}

// shell runs fta in a directory, with the archive that is in it.
type shell struct {
	// mountedDir is a working directory on a file system that the test itself serves. A child must enter it after its exec: until then
	// the test's garbage collector waits for the child, and so does the file system.
	mountedDir string

	t      *testing.T
	dir    string
	binary string
	user   *syscall.Credential
	env    []string
}

func (s shell) command(args ...string) *exec.Cmd {
	cmd := exec.CommandContext(s.t.Context(), s.binary, args...)
	if s.mountedDir != "" {
		cmd = exec.CommandContext(s.t.Context(), "env", append([]string{"-C", s.mountedDir, s.binary}, args...)...)
	}
	cmd.Dir, cmd.SysProcAttr = s.dir, &syscall.SysProcAttr{Credential: s.user}
	cmd.Env = append(append(os.Environ(), "FTA_CONFIG=archive", "FTA_SERVER=", "GORACE=atexit_sleep_ms=0"), s.env...)
	return cmd
}

func (s shell) run(code int, args ...string) string {
	s.t.Helper()
	out, err := s.command(args...).CombinedOutput()
	if codeOf(err) != code {
		s.t.Fatalf("fta %q: %v, want exit code %d\n%s", args, err, code, out)
	}
	return string(out)
}

func (s shell) at(name string) string { return filepath.Join(s.dir, name) }

func TestAsAnOrdinaryUser(t *testing.T) {
	t.Parallel()
	s := shell{t: t, dir: treetest.TempDir(t), binary: "fta"}
	treetest.Tricky(t, s.at("src"))
	if os.Geteuid() == 0 {
		const nobody = 65534
		s.user = &syscall.Credential{Uid: nobody, Gid: nobody}
		must(t, os.Chmod(filepath.Dir(s.dir), 0o755))
		must(t, exec.CommandContext(t.Context(), "chown", "-hR", fmt.Sprint(nobody, ":", nobody), s.dir).Run())
		must(t, syscall.Chmod(s.at("src/modes/setuid"), 0o4711))
	}
	s.run(0, "init", "archive", "--disks=6", "--data-shards=4", "--parity-shards=2")
	s.run(0, "put", "src", "/")
	s.run(0, "get", "/src", "out")
	treetest.Same(t, s.at("src"), s.at("out/src"))

	// Into a read-only directory that is there already.
	must(t, errors.Join(os.Chmod(s.at("out/src/modes/frozen"), 0o700), os.Remove(s.at("out/src/modes/frozen/file")), os.Chmod(s.at("out/src/modes/frozen"), 0o500)))
	s.run(0, "get", "/src", "out")
	treetest.Same(t, s.at("src"), s.at("out/src"))

	must(t, errors.Join(os.Chmod(s.at("src/lengths/4015"), 0), os.Chmod(s.at("src/names"), 0), os.Chmod(s.at("src/holes"), 0o400)))
	out := s.run(exit.Partial, "put", "src", "/again")
	for _, name := range []string{"lengths/4015", "names", "holes"} {
		if !strings.Contains(out, "src/"+name+": ") || strings.Count(out, "permission denied") != 3 {
			t.Errorf("%s is not named:\n%s", name, out)
		}
	}
	s.run(0, "verify", "/again/src/modes", "--against", "src/modes")

	if s.user != nil { // a file of root's must not come back setuid to the user
		treetest.Write(t, s.at("tool"), nil)
		must(t, syscall.Chmod(s.at("tool"), 0o6755))
		s.run(0, "put", "tool", "/")
		s.run(0, "get", "/tool", "out")
		if got := treetest.Survey(t, s.at("out/tool"))["."]; !strings.HasPrefix(got, "mode 100755, owner 65534:65534") {
			t.Errorf("it came back as %s", got)
		}
	}
	must(t, os.Chmod(s.at("archive/keyring"), 0))
	s.run(exit.Denied, "ls")
}

// signalled runs a command until it has written to standard output or, if idle, to standard error. It then signals it,
// and returns its exit code. Until the signal has arrived nothing more is read, so a command with much to say waits.
func (s shell) signalled(sig syscall.Signal, idle bool, args ...string) int {
	cmd := s.command(args...)
	_, stdinErr := cmd.StdinPipe()
	stdout, stdoutErr := cmd.StdoutPipe()
	stderr, stderrErr := cmd.StderrPipe()
	must(s.t, errors.Join(stdinErr, stdoutErr, stderrErr, cmd.Start()))
	first := stdout
	if idle {
		first = stderr
	}
	_, err := first.Read([]byte{0})
	must(s.t, errors.Join(err, cmd.Process.Signal(sig)))
	for lines := bufio.NewScanner(stderr); lines.Scan(); {
		if strings.Contains(lines.Text(), "stopping") {
			break
		}
	}
	_, err = io.Copy(io.Discard, io.MultiReader(stdout, stderr))
	must(s.t, err)
	return codeOf(cmd.Wait())
}

func TestSignals(t *testing.T) {
	t.Parallel()
	s := shell{t: t, dir: t.TempDir(), binary: "fta"}
	long := strings.Repeat("n", 250)
	for i := range 300 { // with -v, more than a pipe holds
		treetest.Write(t, s.at(fmt.Sprint("src/", long, "/", long, "/", long, i)), nil)
	}
	treetest.Write(t, s.at("src/z/large"), treetest.Bytes("large", 4<<20))
	s.run(0, "init", "archive", "--disks=3", "--data-shards=2", "--parity-shards=1", "--shard-size=64K")
	for _, args := range [][]string{{"put", "-v", "src", "/"}, {"get", "-v", "/src", "out"}} {
		for _, sig := range []syscall.Signal{syscall.SIGKILL, syscall.SIGINT, syscall.SIGTERM} {
			if code := s.signalled(sig, false, args...); sig != syscall.SIGKILL && code != exit.TryAgain {
				t.Fatalf("%s after %s: exit code %d", args[0], sig, code)
			}
		}
		if out := s.run(0, args...); !strings.Contains(out, "already there") {
			t.Errorf("the last %s skipped nothing", args[0])
		}
	}
	treetest.Same(t, s.at("src"), s.at("out/src"))
	if left, err := os.ReadDir(s.at("out")); err != nil || len(left) != 1 {
		t.Errorf("the get left %v, %v", left, err)
	}

	for _, args := range [][]string{{"put", "-", "-T"}, {"put", "--files-from=-"}} {
		if code := s.signalled(syscall.SIGTERM, true, append(args, "/piped", "--progress-every=50ms")...); code != exit.TryAgain {
			t.Errorf("%q, waiting for input: exit code %d", args, code)
		}
	}
	s.run(exit.Failed, "stat", "/piped")
}

func TestQuotedNamesReadBackInAShell(t *testing.T) {
	for _, name := range []string{"\x1b[2J", "a\nb\\n'c", "\xff\u202egpj.exe", "caf\u00e9\t1"} {
		quoted := display.Quote(name)
		out, err := exec.CommandContext(t.Context(), "bash", "-c", "printf %s "+quoted).Output()
		if err != nil || string(out) != name || display.Escape(quoted) != quoted {
			t.Errorf("%q is quoted as %s, and reads back as %q, %v", name, quoted, out, err)
		}
	}
}

func TestProgressText(t *testing.T) {
	for want, got := range map[string]string{
		"1.0 GiB of 4.0 GiB, 1,200 files, 32 MiB/s, 1m36s left": display.Progress(fta.Progress{Files: 1200, Bytes: 1 << 30, TotalBytes: 4 << 30}, "file", 32<<20),
		"0 B of 10 B, 1 file, 0 B/s":                            display.Progress(fta.Progress{Files: 1, TotalBytes: 10}, "file", 0),
		"5 B, 0 files, 1 B/s":                                   display.Progress(fta.Progress{Bytes: 5, TotalBytes: -1}, "file", 1),
	} {
		if got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

func TestReferenceCoversEveryCommandAndFlag(t *testing.T) {
	reference, err := os.ReadFile("../../docs/commands.md")
	simulators, simErr := os.ReadFile("../../docs/sim.md")
	must(t, errors.Join(err, simErr))
	reference = append(reference, simulators...)
	for _, cmd := range app.WithAllBelow(rootCommand(app.New(io.Discard))) {
		if !bytes.Contains(reference, []byte(cmd.CommandPath())) {
			t.Errorf("%s is not in the reference", cmd.CommandPath())
		}
		cmd.Flags().VisitAll(func(flag *pflag.Flag) {
			if !regexp.MustCompile("--" + flag.Name + `[^a-z0-9-]`).Match(reference) {
				t.Errorf("fta %s --%s is not in the reference", cmd.Name(), flag.Name)
			}
		})
	}
}
