package main

import (
	"bytes"
	"cmp"
	"fmt"
	"net"
	"os"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/health/grpc_health_v1"

	"nlda/fta"
	"nlda/internal/cli/exit"
	"nlda/internal/dev/quirkfs"
	"nlda/internal/dev/treetest"
	"nlda/internal/service/client"
)

// These tests do not run in parallel, because a daemon's mount namespace would keep the mounts of other tests in use.

const largeSize = 3 << 20 // about twelve units

// newSharedSite has a shared file system at pfs, whose files are in back, and the archived file /large. A daemon has room for
// only one transfer, one step and two stripes, so whatever a stuck one keeps is missed.
func newSharedSite(t *testing.T) shell {
	s := newLocalSite(t, "lease = \"2s\"\nworkers = 1\nmax_transfers = 1\ndrain_time = \"1s\"")
	s.sh(`sed -i '1i memory = "768KiB"' archive/fta.toml`)
	quirkfs.MountHanging(t, s.at("back"), s.at("pfs"))
	s.file("large", largeSize)
	s.run(0, "put", "large", "/")
	return s
}

// serveAfter starts a daemon in a mount namespace of its own, after a line of shell has changed its mounts.
func (s shell) serveAfter(setup, name string) monitored {
	script := s.at(name + ".sh")
	treetest.Write(s.t, script, []byte("#!/bin/sh\nexec unshare -m sh -ec '"+setup+`; exec "$0" "$@"' `+s.binary+` "$@"`+"\n"))
	must(s.t, os.Chmod(script, 0o755))
	s.binary = script
	return s.serveMetrics(name)
}

// serveSick starts a daemon that has its own client of pfs, which the test can make hang.
func (s shell) serveSick() (monitored, *quirkfs.Hanging) {
	view := quirkfs.MountHanging(s.t, s.at("back"), s.at("client"))
	return s.serveAfter("mount --bind client pfs", "sick"), view
}

func (s shell) via(daemons ...string) shell {
	return s.with("FTA_SERVER=" + strings.Join(daemons, ","))
}

// awaitHangs waits until a daemon's metric and health check say how many file systems hang.
func (s shell) awaitHangs(d monitored, count string) {
	s.t.Helper()
	conn, err := grpc.NewClient(d.unix, grpc.WithTransportCredentials(insecure.NewCredentials()))
	must(s.t, err)
	defer conn.Close()
	s.eventually("the metric and the health check showed "+count+" hangs", func() bool {
		reply, err := grpc_health_v1.NewHealthClient(conn).Check(s.t.Context(), new(grpc_health_v1.HealthCheckRequest))
		must(s.t, err)
		return (reply.GetStatus() == grpc_health_v1.HealthCheckResponse_SERVING) == (count == "0") &&
			regexp.MustCompile(`(?m)^fta_hung_file_systems\{.*\} `+count+`$`).MatchString(d.get("/metrics"))
	})
}

func (s shell) awaitState(id, state string) {
	s.t.Helper()
	s.eventually("the job was "+state, func() bool { return string(s.job(id).State) == state })
}

func TestADaemonThatLacksTheMountPassesWorkOn(t *testing.T) {
	s := newSharedSite(t)
	bare := s.serveAfter("umount -l pfs; chmod 777 pfs", "bare")
	// The root of a tmpfs has the same inode number as the root of many shared file systems.
	local := s.serveAfter("mount -t tmpfs none pfs", "local")
	gone := "unix:" + s.at("gone.sock")
	s.via(bare.unix, local.unix).expect(exit.Usage, []string{"get", "/large", "pfs/new"}, "bare.sock: pfs/ is not the same directory", "local.sock", "not mounted there")
	s.via(bare.unix, gone).expect(exit.TryAgain, []string{"get", "/large", "pfs"}, "not mounted there", "gone.sock")

	good := s.serve("good")
	all := s.via(bare.unix, local.unix, good.unix)
	if out := all.run(0, "get", "/large", "pfs/out"); strings.Contains(out, "warning") {
		t.Error(out)
	}
	all.run(0, "put", "pfs/out", "/")
	all.run(0, "verify", "/out", "--against", "pfs/out")
	id := all.id("get", "--detach", "/large", "pfs/job")
	all.run(0, "job", "wait", id)
	if movers := all.job(id).Movers; len(movers) != 1 || movers[0] != "good" {
		t.Errorf("the job was done by %q", movers)
	}
	s.sh("cmp large back/out/large; cmp large back/job/large")

	all.diagnosesOf([]string{"pfs", "archive", "absent"}, exit.Failed,
		"failed paths: bare.sock: pfs is not", "failed paths: local.sock: pfs is not", "ok paths: good.sock sees the same directory at pfs",
		"ok paths: bare.sock sees the same directory at archive", "failed paths: absent, on this host")
	s.via(good.unix).diagnosesOf([]string{"pfs"}, 0, "ok paths: good.sock")
}

func TestADaemonThatLacksAMountFurtherDownPassesWorkOn(t *testing.T) {
	s := newSharedSite(t)
	s.sh("mkdir -p proj/a/data; echo a > proj/readme; ln -s proj link")
	quirkfs.MountHanging(t, s.at("inner"), s.at("proj/a/data"))
	s.sh("echo precious > proj/a/data/results")
	bare := s.serveAfter("umount -l proj/a/data", "bare")
	only := s.via(bare.unix)
	only.run(0, "put", "--exclude", "a", "proj", "/part")
	only.run(0, "verify", "--exclude", "a", "/part/proj", "--against", "proj")
	only.run(0, "get", "/large", "proj/a")
	s.sh("rm proj/a/large")
	for _, args := range [][]string{
		{"put", "proj", "/"},
		{"put", "link/", "/"},
		{"put", "--detach", "proj", "/"},
		{"verify", "/part/proj", "--against", "proj"},
		{"get", "/part/pro?", "."},
	} {
		only.expect(exit.Usage, args, "a/data is not the same directory")
	}
	all := s.via(bare.unix, s.serve("good").unix)
	all.run(0, "put", "proj", "/")
	if got := all.run(0, "cat", "/proj/a/data/results"); !strings.Contains(got, "precious") {
		t.Errorf("the file holds %q", got)
	}
}

// Slurm's hooks cannot look at the files, so they send no identities of directories.
func TestAJobForAnotherUserAvoidsAMountThatIsMissing(t *testing.T) {
	s := newSharedSite(t)
	treetest.Write(t, s.at("fstab"), []byte("# a comment\nserver:/ "+s.at("pfs")+"/ nfs defaults 0 0\n"))
	s.sh("ln -s pfs link")
	bare := s.serveAfter("mount --bind fstab /etc/fstab; umount -l pfs", "bare")
	recall := func() fta.Job {
		return s.runForAnother(bare, fta.Transfer{Sources: []string{"/large"}, Dest: s.at("link/out"), Get: new(fta.GetOptions)})
	}
	if job := s.runForAnother(bare, fta.Transfer{Sources: []string{s.dir}, Dest: "/", Put: new(fta.PutOptions)}); job.Err == nil ||
		!strings.Contains(job.Err.Error(), "pfs in it is not mounted there") {
		t.Errorf("with the mount in its source: %+v", job)
	}
	if job := recall(); job.Err == nil || !strings.Contains(job.Err.Error(), "pfs is not mounted there") {
		t.Errorf("without the mount: %+v", job)
	}
	s.serveAfter("mount --bind fstab /etc/fstab", "whole")
	must(t, recall().Err)
	s.sh("cmp large back/out/large")
}

// runForAnother runs a job as Slurm's hooks do.
func (s shell) runForAnother(d monitored, transfer fta.Transfer) fta.Job {
	hook, err := client.Dial(s.t.Context(), client.Options{Servers: []string{d.unix}, As: new(uint32(0))})
	must(s.t, err)
	defer hook.Close()
	job, err := hook.Submit(s.t.Context(), transfer, fta.SubmitOptions{})
	must(s.t, err)
	job, err = hook.WaitJob(s.t.Context(), job.ID, fta.WaitOptions{})
	must(s.t, err)
	return job
}

func TestADaemonWhoseConfigHangsStillRunsJobs(t *testing.T) {
	s := newSharedSite(t)
	view := quirkfs.MountHanging(t, s.at("etc"), s.at("shared"))
	s.sh("cp archive/fta.toml etc/")
	user := s.via(s.serveAfter("mount --bind shared/fta.toml archive/fta.toml", "sick").unix)
	view.FreezeAt(quirkfs.Write)
	s.sh("(echo 1 >shared/trigger) >/dev/null 2>&1 &")
	s.eventually("the daemon was waiting for its config", func() bool { return view.Waiting() > 1 })
	user.awaitState(user.id("get", "--detach", "/large", "pfs/out"), "done")
	s.sh("cmp large back/out/large")
	view.Thaw()
}

func TestATransferIsNotTrustedIfItsMountWentAway(t *testing.T) {
	s := newSharedSite(t)
	sick, view := s.serveSick()
	view.Delay(quirkfs.Write)
	get, said := s.via(sick.unix).command("get", "/large", "pfs"), new(bytes.Buffer)
	get.Stderr = said
	must(t, get.Start())
	s.eventually("the get was writing", func() bool { return view.Waiting() > 0 })
	s.sh(fmt.Sprintf("nsenter -t %d -m sh -c 'while umount -l %s; do :; done' 2>/dev/null", sick.Process.Pid, s.at("pfs")))
	view.Thaw()
	if code := codeOf(get.Wait()); code != exit.Usage || !strings.Contains(said.String(), "not mounted there") {
		t.Errorf("exit code %d: %s", code, said)
	}
}

func TestAWorkingDirectoryBehindALinkThatTheDaemonLacks(t *testing.T) {
	s := newSharedSite(t)
	s.sh("mkdir -p home back/real; echo 1 >back/real/a; echo 2 >back/b; ln -s ../pfs/real home/scratch")
	homeless := s.serveAfter("mount -t tmpfs none home", "homeless")
	user := s.via(homeless.unix).with("PWD="+s.at("home/scratch"), "FTA_CONFIG=")
	user.mountedDir = s.at("home/scratch")
	user.run(0, "put", "a", "/one")
	user.run(0, "job", "wait", user.id("get", "--detach", "/one/a", "out"))
	user.run(0, "verify", "/one/a", "--against", "out/a")

	// The directory itself is named after the link, as it is without a daemon.
	user.run(0, "put", ".", "/new/dir")
	user.run(0, "job", "wait", user.id("put", "--detach", "./", "/job"))
	user.expect(exit.Usage, []string{"put", ".", "../b", "/two"}, "home/scratch/. is not the same directory")
	homeless.drain()
	user.via(s.serve("whole").unix).run(0, "put", ".", "../b", "/two")
	s.run(0, "stat", "/new/dir/scratch/a", "/job/scratch/a", "/two/scratch/a", "/two/b")
}

func TestAJobIsTakenFromADaemonWhoseFileSystemHangs(t *testing.T) {
	s := newSharedSite(t)
	sick, view := s.serveSick()
	view.FreezeAt(quirkfs.Write)
	id := s.via(sick.unix).id("get", "--detach", "/large", "pfs/out")
	s.awaitHangs(sick, "1")
	s.awaitState(id, "queued")
	if said := sick.said(); !strings.Contains(said, "a file system hangs") || !strings.Contains(said, "was given back") {
		t.Error("the log does not tell of the hang")
	}
	s.via(sick.unix).expect(exit.TryAgain, []string{"get", "/large", "pfs/other"}, "hangs on the mover")
	s.via(sick.unix).diagnosesOf([]string{"pfs"}, exit.Failed, "failed paths: hangs on the mover")

	good := s.serve("good")
	s.awaitState(id, "done")
	s.sh("cmp large back/out/large")

	// The write that was stuck must not reach the user's file.
	s.sh("dd if=/dev/zero of=back/out/large bs=1M count=3 conv=notrunc status=none")
	view.Thaw()
	s.awaitHangs(sick, "0")
	good.drain()
	s.run(0, "job", "wait", s.id("get", "--detach", "/large", "pfs/again"))
	sick.drain()
	if left := s.sh("cmp large back/again/large; cmp -n 3M /dev/zero back/out/large; ls -A back/out"); left != "large" {
		t.Errorf("the destination has %q", left)
	}
}

func TestACommandLeavesADaemonWhoseFileSystemHangs(t *testing.T) {
	s := newSharedSite(t)
	sick, view := s.serveSick()
	both := s.via(sick.unix, s.serve("good").unix)
	view.FreezeAt(quirkfs.Write)
	both.expect(0, []string{"get", "/large", "pfs/out"}, "going on with the next daemon", "hangs on the mover")
	s.sh("cmp large back/out/large")
	// It has its slot and its memory back.
	if out := s.via(sick.unix).run(0, "cat", "/large"); out != string(treetest.Bytes("large", largeSize)) {
		t.Errorf("cat gave %d bytes", len(out))
	}
	view.Thaw()
	s.awaitHangs(sick, "0")

	// A put that wakes up brings back nothing that has been removed since.
	view.FreezeAt(quirkfs.Read)
	both.expect(0, []string{"put", "pfs/out", "/"}, "going on with the next daemon")
	s.run(0, "verify", "/out", "--against", "back/out")
	s.run(0, "rm", "/out/large")

	// The daemon shuts down, although the kernel keeps its process until the file system answers.
	sick.signal(syscall.SIGTERM)
	s.eventually("the daemon closed its metrics port, which it does last", func() bool {
		conn, err := new(net.Dialer).DialContext(t.Context(), "tcp", sick.port)
		return err != nil || conn.Close() != nil
	})
	view.Thaw()
	must(t, sick.Wait())
	s.run(exit.Failed, "stat", "/out/large")
}

func TestOneLongCallIsNotAHang(t *testing.T) {
	s := newSharedSite(t)
	sick, view := s.serveSick()
	s.sh("cp large back/on-tape")
	view.Delay(quirkfs.Read)
	put, said := s.via(sick.unix).command("put", "pfs/on-tape", "/"), new(bytes.Buffer)
	put.Stderr = said
	must(t, put.Start())
	s.eventually("the read had lasted for twice as many probes as a hang takes", func() bool { return view.Probes() > 35 || sick.hasGivenUp() })
	view.Thaw()
	if err := put.Wait(); err != nil || sick.hasGivenUp() {
		t.Errorf("%v: %s", err, said)
	}
}

func (d monitored) hasGivenUp() bool { return strings.Contains(d.said(), "hangs") }

func TestACancelEndsThoughItsOnlyDaemonIsStuck(t *testing.T) {
	for name, c := range map[string]struct {
		stick func(*quirkfs.Hanging)
		args  []string
		says  string
	}{
		"in a hang":        {func(h *quirkfs.Hanging) { h.FreezeAt(quirkfs.Write) }, []string{"get", "/large", "pfs/out"}, "temporary files"},
		"in one long call": {stick: func(h *quirkfs.Hanging) { h.Delay(quirkfs.Read) }, args: []string{"put", "pfs/on-tape", "/"}},
		"in cleaning up":   {func(h *quirkfs.Hanging) { h.Delay(quirkfs.Write, quirkfs.Unlink) }, []string{"get", "/large", "pfs/out"}, "does not end"},
	} {
		t.Run(name, func(t *testing.T) {
			if testing.Short() && name != "in a hang" {
				t.Skip("it waits for the daemon's patience to end")
			}
			s := newSharedSite(t)
			s.sh("cp large back/on-tape")
			sick, view := s.serveSick()
			c.stick(view)
			s = s.via(sick.unix)
			id := s.id(append(c.args, "--detach")...)
			s.eventually("a call was stuck", func() bool { return view.Waiting() > 0 })
			s.run(0, "job", "cancel", id)
			s.awaitState(id, "cancelled")
			s.expect(exit.Failed, []string{"job", "wait", id}, cmp.Or(c.says, "cancelled"))
		})
	}
}

func TestADaemonServesOtherFileSystemsWhileOneHangs(t *testing.T) {
	s := newSharedSite(t)
	sick, view := s.serveSick()
	s = s.via(sick.unix)
	view.FreezeAt(quirkfs.Write)
	stuck := s.id("get", "--detach", "/large", "pfs/out")
	s.awaitHangs(sick, "1")

	s.run(0, "get", "/large", "local")
	s.awaitState(s.id("put", "--detach", "local", "/"), "done")
	inHung := s
	inHung.mountedDir = s.at("pfs")
	inHung.with("FTA_CONFIG=").run(0, "verify", "/local", "--against", s.at("local"))

	view.Thaw()
	s.awaitState(stuck, "done")
	s.sh("cmp large back/out/large")
}
