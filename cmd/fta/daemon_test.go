package main

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"nlda/internal/base/parallel"
	"nlda/internal/cli/exit"
	"nlda/internal/dev/treetest"
)

// varying is what differs between two archives that were given the same commands.
var varying = regexp.MustCompile(`, in \S+ \(.*/s\)|"seconds":[0-9.e-]+|\d{4}-\d\d-\d\d[T ][0-9:.Z+]+|\b[0-9a-f]{32}\b|\b[0-9a-f]{16}\b|\b[0-9a-f]{12}\b`)

func TestCommandsAreTheSameThroughADaemon(t *testing.T) {
	t.Parallel()
	direct, served := newLocalSite(t, ""), newLocalSite(t, "")
	served = served.with("FTA_SERVER="+served.serve("n1").unix, "FTA_CONFIG=/nowhere")
	for _, s := range []shell{direct, served} {
		s.file("src/a/large", 700_000)
		s.file("src/small", 10)
		s.sh(`printf x >src/$'\xff\n'; ln -s small src/link; mkfifo src/fifo; ln src/small src/a/twin; find src -exec touch -hd 2020-01-01 {} +`)
	}
	for _, line := range []string{
		"put -n src /c", "put -v --sha256 src /c", "put --json src missing /c", "put missing /c", "put src/small /c/src/small/x", "put -T src/small src/a /x",
		"put --files-from <(echo src/a; echo nowhere) --parents /listed", "put --files-from nowhere /c", "put - -T /c/piped <src/a/large", "put - -T /c </dev/null",
		"get -v /c/src out && diff -r src/a out/src/a", "get --json /c/src out", "get /nowhere out", "get -T /c/piped src/small", "get -n '/c/*/s*' new",
		"cat /c/piped | sha256sum", "cat --offset 300000 --length 9 /c/piped | od -x", "cat /c", "sum /c/src", "sum --json /c/piped",
		"verify /c/src --against src", "verify /c/src --against out", "ls -lR /c", "ls --json /c/src/a", "ls /c/nowhere /c", "stat /c/piped /c/src/link", "du /c '/c/*'",
		"mkdir /d/e /c/piped/x", "mv /c/piped /new", "mv -T /c /c/src/in", "rm /c/src", "rm -rv /c/src/a", "ls --trash -l /", "undelete /c/src/a", "undelete /c/src/a",
		"chmod -Rv g+w,o= /c/src/a/large", "chmod q /c", "chown 7:8 /c/src", "chown no-such-user /c", "ls -ld /c/src /c/src/a/large",
		"admin quota set /c --files 3 --lifetime 2100-01-01", "admin quota set /c --bytes 1G", "admin quota list", "put src /c/more", "ls --expiring 36500d", "admin quota clear /c",
		"admin disk drain 1 --no-wait", "admin disk return 1", "admin disk return 9", "admin repair --json", "admin gc -n --json", "admin snapshot",
		"admin check --json | grep -o '\"problems.*disks..0'", "admin scrub 2>&1 | cut -d, -f1", "admin key list | cut -c1-24", "status --json | grep -o '\"files.*logical_bytes..[0-9]*'",
		`--version >/dev/null; ln -s src/a alias; cd alias; FTA_CONFIG=$OLDPWD/$FTA_CONFIG "$fta" put -v . /via; cd ..`,
		"job list", "job show 0123456789abcdef", "job wait 7",
	} {
		var said [2]string
		for i, s := range []shell{direct, served} {
			said[i] = varying.ReplaceAllString(s.sh(`{ "$fta" `+line+`; } 2>stderr && echo exit 0 || echo exit $?; cat stderr`), "_")
			lines := strings.Split(said[i], "\n") // files are done side by side
			slices.Sort(lines)
			said[i] = strings.Join(lines, "\n")
		}
		if said[0] != said[1] {
			t.Errorf("fta %s\nby itself:\n%s\nthrough a daemon:\n%s", line, said[0], said[1])
		}
	}
	served.expect(exit.Usage, []string{"admin", "key", "rotate"}, "cannot go through a daemon")
	served.expect(exit.Usage, []string{"--server", "fta1", "ls"}, "not an address")
	served.expect(exit.Usage, []string{"--server", "", "ls"}, "needs an address")
	served.expect(exit.TryAgain, []string{"--server", "unix:" + served.at("none"), "ls"}, "no such file")
	served.expect(exit.Usage, []string{"put", "/proc/self/.", "/c"}, "not the same directory")
	// What is not there for the client must not be found on the daemon's side.
	served.expect(exit.Usage, []string{"put", "/proc/self/fdinfo/none", "/c"}, "/proc/self/fdinfo/")
}

func TestAnAwkwardTreeThroughADaemon(t *testing.T) {
	t.Parallel()
	root := newLocalSite(t, "")
	s := root.as("alice", alice, root.serve("n1").unix)
	treetest.Tricky(t, s.at("src"))
	root.sh("chown -hR 65534:65534 alice/src; chmod 4711 alice/src/modes/setuid")
	s.run(0, "put", "src", "/alice/here")
	s.run(0, "get", "/alice/here/src", "here")
	treetest.Same(t, s.at("src"), s.at("here/src"))
	s.run(0, "job", "wait", s.id("put", "--detach", "src", "/alice/job"))
	s.run(0, "job", "wait", s.id("get", "--detach", "/alice/job/src", "job"))
	treetest.Same(t, s.at("src"), s.at("job/src"))
}

func TestFiftyClientsShareThreeStripesOfMemory(t *testing.T) {
	t.Parallel()
	root := newSite(t)
	root.run(0, "init", "archive", "--disks=3", "--data-shards=2", "--parity-shards=1", "--shard-size=128K")
	root.configure("memory = \"1200K\"\n")
	d := root.serve("n1")
	users := []shell{root.as("alice", alice, d.unix), root.as("bob", bob, d.unix), root.as("carol", carol, d.unix)}
	const clients = 50
	for i := range clients {
		users[i%3].file(fmt.Sprint("in/", i), 600_000+i)
	}
	must(t, parallel.Try(clients, clients, func(i int) error {
		s := users[i%3]
		line := []string{
			`"$0" put in/$1 /$2 && "$0" get /$2/$1 out && cmp in/$1 out/$1`,
			`"$0" put - -T /$2/$1 <in/$1 && "$0" cat /$2/$1 | cmp - in/$1`,
		}[i%2]
		s.binary = "bash"
		if out, err := s.command("-o", "pipefail", "-c", line, root.binary, fmt.Sprint(i), []string{"alice", "bob", "carol"}[i%3]).CombinedOutput(); err != nil {
			return fmt.Errorf("client %d: %w: %s", i, err, out)
		}
		return nil
	}))
}

func TestJobs(t *testing.T) {
	t.Parallel()
	root := newLocalSite(t, "max_user_jobs = 2\nmax_jobs = 3")
	root.expect(exit.TryAgain, []string{"put", "--detach", "archive/fta.toml", "/"}, "no daemon is running")
	d := root.serve("n1", "--bwlimit=400K")
	a, b := root.as("alice", alice, d.unix), root.as("bob", bob, d.unix)
	a.file("large", 20<<20)
	b.file("large", 20<<20)
	first, second, third := a.id("put", "--detach", "large", "/alice/1"), a.id("put", "--detach", "large", "/alice/2"), b.id("put", "--detach", "large", "/bob")
	a.expect(exit.TryAgain, []string{"put", "--detach", "large", "/alice/3"}, "you have 2 open jobs")
	b.expect(exit.TryAgain, []string{"put", "--detach", "large", "/bob/2"}, "the archive has 3 open jobs")
	a.expect(exit.Usage, []string{"put", "--detach", "-", "-T", "/alice/x"}, "cannot go with")
	b.eventually("the later user had a share", func() bool { return b.job(third).UnitsDone >= 3 })
	if j := a.job(first); j.State == "done" {
		t.Errorf("the later user had to wait for %+v", j)
	}
	a.run(0, "job", "cancel", second)
	a.expect(exit.Failed, []string{"job", "wait", second}, "cancelled")
	root.as("admin", admin, d.unix).run(0, "job", "cancel", third)

	// The job outlasts its daemon, and so does a wait for it.
	waiting := a.command("job", "wait", first)
	var out bytes.Buffer
	waiting.Stderr = &out
	must(t, waiting.Start())
	a.eventually("the wait was under way", func() bool {
		return regexp.MustCompile(`"call":"WaitJob".*` + first + `.*Running`).MatchString(d.said())
	})
	d.drain()
	root.serve("n1")
	if err := waiting.Wait(); err != nil || !strings.Contains(out.String(), "stored 1 file and 1 directory, 20 MiB") {
		t.Errorf("the wait: %v: %s", err, &out)
	}
	a.run(0, "verify", "/alice/1/large", "--against", "large")
	a.expect(0, []string{"put", "large", "/alice/2"}, "stored 1 file")

	a.sh("mkdir some; echo >some/fine; echo >some/shut; chmod 0 some/shut")
	failing := a.id("put", "--detach", "some", "/alice")
	a.expect(exit.Partial, []string{"job", "wait", failing}, "some/shut: open: permission denied", "stored 1 file and 1 directory")
	a.expect(0, []string{"job", "list"}, first+"  done", second+"  cancelled", failing+"  failed")
	a.expect(0, []string{"job", "show", failing}, "1 file failed (exit 3)")
	listed := a.sh(`echo some/fine | "$fta" put --detach --files-from - --parents /alice/listed`)
	a.run(0, "job", "wait", listed)
	a.run(0, "stat", "/alice/listed/some/fine")
	root.run(0, "admin", "check")
}

func TestFailoverAndDraining(t *testing.T) {
	t.Parallel()
	root := newLocalSite(t, "drain_time = \"200ms\"")
	root.file("large", 24<<20) // which no daemon with the limits below gets through while the test waits
	last := root.serve("n3")
	for _, sig := range []syscall.Signal{syscall.SIGTERM, syscall.SIGKILL} {
		first, dest := root.serve("n1", "--bwlimit=500K"), fmt.Sprint("/", int(sig))
		s := root.with("FTA_SERVER=unix:" + root.at("none") + "," + first.unix + "," + last.unix)
		put := s.command("put", "large", dest)
		var out bytes.Buffer
		put.Stderr = &out
		before := root.status().Stripes
		must(t, put.Start())
		// No more than six stripes can be written and not yet committed.
		root.eventually("the put had a checkpoint", func() bool { return root.status().Stripes > before+6 })
		first.signal(sig)
		if err := first.Wait(); sig == syscall.SIGTERM && err != nil {
			t.Errorf("draining: %v", err)
		}
		if err := put.Wait(); err != nil || !strings.Contains(out.String(), "the next daemon") || !strings.Contains(out.String(), "resuming at") {
			t.Errorf("after %s: %v: %s", sig, err, &out)
		}
		s.run(0, "verify", dest+"/large", "--against", "large")
	}

	// A signal to the client stops the daemon's work, and a pipe that is cut off leaves no file.
	s := root.with("FTA_SERVER=" + root.serve("n2", "--bwlimit=500K").unix)
	for _, args := range [][]string{{"put", "large", "/cut"}, {"put", "-", "-T", "/cut/large"}, {"get", "/9/large", "cut"}} {
		for _, sig := range []syscall.Signal{syscall.SIGINT, syscall.SIGKILL} {
			if code := s.signalled(sig, true, append(args, "--progress-every=300ms")...); sig == syscall.SIGINT && code != exit.TryAgain {
				t.Errorf("%q after %s: exit code %d", args, sig, code)
			}
		}
	}
	s.run(exit.Failed, "stat", "/cut/large")
	if _, err := os.Stat(s.at("cut/large")); !errors.Is(err, os.ErrNotExist) {
		t.Errorf("the file of a get that was stopped: %v", err)
	}
}

func TestAStalledClientGivesWayAndTooManyAreRefused(t *testing.T) {
	t.Parallel()
	root := newLocalSite(t, "max_transfers = 1\nmax_user_calls = 1\nstall_time = \"100ms\"")
	d := root.serve("n1")
	a, b := root.as("alice", alice, d.unix), root.as("bob", bob, d.unix)
	stalled := a.command("put", "-", "-T", "/alice/never")
	pipe, err := stalled.StdinPipe()
	var out bytes.Buffer
	stalled.Stderr = &out
	must(t, errors.Join(err, stalled.Start()))
	_, err = pipe.Write(make([]byte, 1<<20)) // more than a pipe holds, so the call has begun
	must(t, err)
	a.expect(exit.TryAgain, []string{"ls"}, "which is the limit")
	b.file("small", 10)
	b.run(0, "put", "small", "/bob")
	if code := codeOf(stalled.Wait()); code != exit.TryAgain || !strings.Contains(out.String(), "stood still") {
		t.Errorf("the stalled put: exit code %d: %s", code, &out)
	}
	a.run(exit.Failed, "stat", "/alice/never")
}

func TestADaemonKeepsUpTheArchiveAndFollowsItsKeys(t *testing.T) {
	t.Parallel()
	root := newLocalSite(t, "repair_every = \"400ms\"\nscrub_every = \"400ms\"")
	root.file("file", 100_000)
	root.run(0, "put", "file", "/old")
	shard := root.sh("find archive/disks/001 -name '*.00?.*' -delete -print")
	d := root.serve("n1")
	root.eventually("the shard was found missing and repaired", func() bool { return strings.Contains(d.said(), `"rebuilt_shards":1`) })
	if shard == "" || root.status().Defects[0] != 1 {
		t.Errorf("after the loss of %q: %+v", shard, root.status())
	}

	s := root.with("FTA_SERVER=" + d.unix)
	s.run(0, "job", "wait", s.id("put", "--detach", "file", "/job"))
	old := root.sh(`"$fta" admin key list | awk 'NR == 2 { print $1 }'`)
	root.run(0, "admin", "key", "rotate")
	root.eventually("all was resealed", func() bool { return root.command("admin", "key", "reseal").Run() == nil })
	root.run(0, "admin", "key", "retire", old)
	s.run(0, "job", "wait", s.id("put", "--detach", "file", "/new"))
	s.run(0, "verify", "/")
	if jobs := s.jobs(); len(jobs) != 2 {
		t.Errorf("the jobs after the key was retired: %+v", jobs)
	}
	d.drain()

	root.configure("gc_every = \"400ms\"\n")
	root.sh(`sed -i '1i trash_time = "1ms"' archive/fta.toml`)
	root.run(0, "rm", "-r", "/old", "/new", "/job")
	root.serve("n1")
	root.eventually("the trash was collected", func() bool { return root.status().Stripes == 0 })
}
