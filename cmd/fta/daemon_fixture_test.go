package main

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"nlda/internal/cli/jsonout"
	"nlda/internal/dev/cephtest"
	"nlda/internal/dev/treetest"
)

// Slurm needs users that the host knows, so the first two are Debian's. The groups are only numbers.
var (
	alice = &syscall.Credential{Uid: 65534, Gid: 65534, Groups: []uint32{project}}
	bob   = &syscall.Credential{Uid: 1, Gid: 1}
	carol = &syscall.Credential{Uid: 4003, Gid: 4003, Groups: []uint32{project}}
	admin = &syscall.Credential{Uid: 4004, Gid: 4004, Groups: []uint32{operators}}
)

// patience only turns a hang into a failure.
const patience = 2 * time.Minute

const project, operators = 5001, 5002

// newSite returns root's shell in a directory that all users can enter, with a binary that they can run.
func newSite(t *testing.T) shell {
	if os.Geteuid() != 0 {
		cephtest.Need(t, "root", fs.ErrPermission)
	}
	s := shell{t: t, dir: treetest.QuickDir(t), binary: sharedBinary}
	must(t, os.Chmod(s.dir, 0o755))
	return s
}

// newLocalSite has an archive whose stripes hold about 250 kB, with more lines in its [serve] section.
func newLocalSite(t *testing.T, serve string) shell {
	s := newSite(t)
	s.run(0, "init", "archive", "--disks=3", "--data-shards=2", "--parity-shards=1", "--shard-size=128K")
	s.configure(fmt.Sprintf("[serve]\nadmin_group = \"%d\"\n%s\n", operators, serve))
	return s
}

// as returns the shell of a user who has a directory of that name, both locally and in the archive, and no config.
func (s shell) as(name string, who *syscall.Credential, servers ...string) shell {
	if _, err := os.Stat(s.at(name)); err != nil {
		must(s.t, errors.Join(os.Mkdir(s.at(name), 0o755), os.Chown(s.at(name), int(who.Uid), int(who.Gid))))
		s.run(0, "mkdir", "/"+name)
		s.run(0, "chown", fmt.Sprint(who.Uid, ":", who.Gid), "/"+name)
	}
	s.dir, s.user = s.at(name), who
	return s.with("FTA_CONFIG=", "HOME="+s.dir, "XDG_CONFIG_HOME=", "FTA_SERVER="+strings.Join(servers, ","))
}

func (s shell) with(env ...string) shell {
	s.env = append(s.env[:len(s.env):len(s.env)], env...)
	return s
}

// sh runs a line of shell that must succeed, and returns its output.
func (s shell) sh(line string) string {
	s.t.Helper()
	fta := s.binary
	s.binary = "bash"
	return strings.TrimSpace(s.with("fta="+fta).run(0, "-euo", "pipefail", "-c", line))
}

// file makes a file of the user's, of random bytes.
func (s shell) file(name string, size int) {
	s.t.Helper()
	if _, err := os.Stat(s.at(filepath.Dir(name))); err != nil {
		s.sh("mkdir -p " + filepath.Dir(name))
	}
	treetest.Write(s.t, s.at(name), treetest.Bytes(name, size))
	if s.user != nil {
		must(s.t, os.Chown(s.at(name), int(s.user.Uid), int(s.user.Gid)))
	}
}

// eventually waits for something that is bound to happen. Many checks start a program, which takes the processor away from what is
// awaited, so the pauses grow with the time that has passed and with the time that a check takes.
func (s shell) eventually(what string, happened func() bool) {
	s.t.Helper()
	for began, checked := time.Now(), time.Now(); !happened(); checked = time.Now() {
		if time.Since(began) > patience {
			s.t.Fatalf("it never happened that %s", what)
		}
		time.Sleep(min(time.Second, 20*time.Millisecond+time.Since(began)/10+2*time.Since(checked)))
	}
}

func (s shell) job(id string) (j jsonout.Job) {
	s.t.Helper()
	must(s.t, json.Unmarshal([]byte(s.run(0, "job", "show", "--json", id)), &j))
	return j
}

func (s shell) jobs() (all []jsonout.Job) {
	s.t.Helper()
	must(s.t, json.Unmarshal([]byte(s.run(0, "job", "list", "--json")), &all))
	return all
}

func (s shell) id(args ...string) string {
	s.t.Helper()
	return strings.TrimSpace(s.run(0, args...))
}

// running is a daemon. Its tcp address is set if it was asked to listen on one.
type running struct {
	*exec.Cmd
	t              *testing.T
	unix, tcp, log string
}

var listening = regexp.MustCompile(`"network":"(unix|tcp)","address":"([^"]+)"`)

// serve starts a daemon that lasts as long as the test, at most.
func (s shell) serve(name string, args ...string) *running {
	s.t.Helper()
	d := &running{t: s.t, unix: "unix:" + s.at(name+".sock"), log: s.at(name + ".log")}
	d.Cmd = s.command(append(append([]string{"serve", "--name", name}, args...), "--listen", d.unix)...)
	log, err := os.Create(d.log)
	must(s.t, err)
	d.Stderr = log
	must(s.t, cmp.Or(d.Start(), log.Close()))
	s.t.Cleanup(func() {
		_ = d.Wait() // it has been killed with the test's context, if not before
		if said := d.said(); strings.Contains(said, "DATA RACE") || strings.Contains(said, "panic:") || s.t.Failed() {
			s.t.Errorf("the log of %s:\n%s", name, said[max(0, len(said)-6000):])
		}
	})
	s.eventually(name+" listened", func() bool {
		if strings.HasPrefix(d.said(), "fta: ") {
			s.t.Fatal(d.said())
		}
		return strings.Contains(d.said(), `"network":"unix"`)
	})
	for _, match := range listening.FindAllStringSubmatch(d.said(), -1) {
		if match[1] == "tcp" {
			d.tcp = match[2]
		}
	}
	return d
}

func (d *running) said() string {
	text, err := os.ReadFile(d.log)
	must(d.t, err)
	return string(text)
}

func (d *running) signal(sig syscall.Signal) { must(d.t, d.Process.Signal(sig)) }

// drain stops the daemon, which must exit 0.
func (d *running) drain() {
	d.t.Helper()
	d.signal(syscall.SIGTERM)
	must(d.t, d.Wait())
}

// cluster starts a munged and, given the words of an fta command, Slurm. It returns their directory.
func (s shell) cluster(fta ...string) string {
	for _, program := range []string{"/usr/sbin/munged", "/usr/sbin/slurmctld", "/usr/sbin/slurmd", "sbatch"}[:1+3*min(len(fta), 1)] {
		_, err := exec.LookPath(program)
		cephtest.Need(s.t, "the packages munge, slurmctld, slurmd and slurm-client", err)
	}
	dir, stop, err := cephtest.Keep("slurm", fta...)
	must(s.t, err)
	s.t.Cleanup(func() { must(s.t, stop()) })
	return dir
}
