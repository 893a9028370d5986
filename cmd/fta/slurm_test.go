package main

import (
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"nlda/internal/cli/exit"
	"nlda/internal/dev/cephtest"
	"nlda/internal/dev/treetest"
	"nlda/rados"
)

// hostile is a name that a shell would act on.
const hostile = "it's $(touch hacked) `touch hacked` \"a\"; name"

// batchSite has Ceph, MUNGE, Slurm, and a daemon on each transfer node.
type batchSite struct {
	root, alice shell
	daemons     map[string]*running
}

func (s *batchSite) start(args ...string) {
	var servers []string
	for _, name := range []string{"n1", "n2", "n3"} {
		if d := s.daemons[name]; d != nil && d.ProcessState == nil {
			d.drain()
		}
		s.daemons[name] = s.root.serve(name, append(args, "--listen=127.0.0.1:0")...)
		servers = append(servers, s.daemons[name].tcp)
	}
	slices.Reverse(servers)
	s.alice = s.root.as("alice", alice, servers...)
}

// awaitSlurm returns the state in which a Slurm job ends.
func (s *batchSite) awaitSlurm(id string) (state string) {
	s.alice.t.Helper()
	s.alice.eventually("Slurm's job "+id+" ended", func() bool {
		state = s.alice.sh("squeue --noheader --states=all --format=%T --jobs=" + id)
		return state == "COMPLETED" || state == "FAILED" || state == "CANCELLED"
	})
	return state
}

func (s *batchSite) completes(id string) {
	s.alice.t.Helper()
	if state := s.awaitSlurm(id); state != "COMPLETED" {
		s.alice.t.Fatalf("Slurm's job %s is %s:\n%s", id, state, s.alice.sh("tail slurm-*.out"))
	}
}

// underWay returns the job of a Slurm job, once some of its units are done.
func (s *batchSite) underWay(slurmJob string) (id string) {
	s.alice.eventually("the transfer was under way", func() bool {
		for _, j := range s.alice.jobs() {
			if j.SlurmJob == slurmJob && j.UnitsDone >= 2 {
				id = j.ID
			}
		}
		return id != ""
	})
	return id
}

// atASite is a part of TestOnCeph.
func atASite(t *testing.T) {
	root := newSite(t)
	ceph, slurm := cephtest.For(t, rados.Open, 6), root.cluster(root.binary, "--server", "unix:"+root.at("n3.sock"))
	root = root.with("SLURM_CONF="+slurm+"/slurm.conf", "FTA_MUNGE_SOCKET="+slurm+"/munge.socket")
	root.run(0, "init", "archive", "--ceph-conf", ceph.Conf, "--shard-pool", cephtest.ShardPool, "--catalog-pool", cephtest.CatalogPool,
		"--data-shards=4", "--parity-shards=2", "--shard-size=128K")
	root.configure("[serve]\nlease = \"3s\"\n[slurm]\npartition = \"transfer\"\nuser = \"slurm\"\n")
	s := &batchSite{root: root, daemons: map[string]*running{}}
	s.start()
	s.alice.file("input/large", 12<<20)
	treetest.Write(t, s.alice.at("input/"+hostile), []byte("small"))
	root.sh("chown -R 65534:65534 alice")
	s.alice.run(0, "put", "--server", s.daemons["n1"].unix, "input", "/alice")

	root.expect(0, []string{"doctor"}, "transfer")
	s.alice.expect(0, []string{"doctor"}, "transfer")
	s.byDependencies(t)
	s.byDirective(t)
	s.start("--bwlimit=250K")
	s.stopping(t)
	s.sharedJob(t)
	root.run(0, "admin", "check")
	if found := root.sh("find . " + slurm + " -name hacked"); found != "" {
		t.Errorf("a shell has read a path: %s", found)
	}
}

func (s *batchSite) byDependencies(t *testing.T) {
	a := s.alice
	recall := a.id("get", "--slurm", "--nodes=2", "--sbatch-arg=--nodelist=n1,n2", "/alice/input/large", "/alice/input/"+hostile, hostile)
	compute := a.with("name=" + hostile).sh(`sbatch --parsable --dependency=afterok:` + recall + ` --wrap 'mkdir result; cat "$name"/* | tr a b >result/"$name"'`)
	archive := a.with("name=" + hostile).sh(`printf '%s\0' result/"$name" | "$fta" put --slurm --after ` + compute + ` --files-from - -0 --parents /alice`)
	s.completes(archive)
	a.with("name=" + hostile).sh(`"$fta" cat /alice/result/"$name" | cmp - <(cat input/* | tr a b)`)
	a.shows("squeue --noheader --states=all --format='%P %D' --jobs="+recall, "transfer 2")
	j := a.jobs()[0]
	if j.SlurmJob != recall || fmt.Sprint(j.Nodes) != "[n1 n2]" || len(j.Movers) == 0 || slices.Contains(j.Movers, "n3") {
		t.Errorf("the recall on n1 and n2: %+v", j)
	}

	failing := a.id("get", "--slurm", "/alice/nothing", "nothing")
	if after := a.id("put", "--slurm", "--after", failing, "input", "/alice/never"); s.awaitSlurm(failing) != "FAILED" || s.awaitSlurm(after) != "CANCELLED" {
		t.Error("a transfer that fails must fail its Slurm job, and end the one after it")
	}
	a.expect(exit.Usage, []string{"put", "--slurm", "--after=", "input", "/alice"}, "not the id of a Slurm job")
	a.expect(exit.Failed, []string{"put", "--slurm", "--sbatch-arg=--partition=none", "input", "/alice"}, "invalid partition")
}

func (s *batchSite) byDirective(t *testing.T) {
	a := s.alice
	submit := func(directive string) string {
		treetest.Write(t, a.at("job.sh"), fmt.Appendf(nil, "#!/bin/sh\n#BB_LUA %s\ncd work-$SLURM_JOB_ID && mkdir -m700 out && tr a b <input/large >out/large\n", directive))
		return a.sh("sbatch --parsable job.sh 2>&1 || true")
	}
	id := submit(fmt.Sprintf(`fta get /alice/input %[1]s/work-%%j put %[1]s/work-%%j/out '/alice/$(touch hacked) %%j'`, a.dir))
	clean := fmt.Sprintf(`"$fta" verify '/alice/$(touch hacked) %[1]s/out' --against work-%[1]s/out && rm -r work-%[1]s/out`, id)
	s.completes(a.with("clean=" + clean).sh("sbatch --parsable --dependency=afterburstbuffer:" + id + ` --wrap "$clean"`))
	s.completes(id)
	a.shows("ls work-"+id, "input")
	a.sh(`"$fta" cat '/alice/$(touch hacked) ` + id + `/out/large' | cmp - <(tr a b <input/large)`)
	a.shows("stat -c %u work-"+id+"/input/large", "65534")
	a.shows(attrs("'/alice/*"+id+"/out'"), "0700 65534 65534")
	if said := s.daemons["n3"].said(); !regexp.MustCompile(`"uid":65534,"by_uid":[1-9]`).MatchString(said) {
		t.Errorf("no audit line says that Slurm's user acted for the owner:\n%s", said)
	}

	if said := submit("fta get /alice/input relative"); !strings.Contains(said, "line 2 of the job's script") {
		t.Errorf("sbatch of a bad directive: %s", said)
	}
	if said := submit("fta get /alice/input /a\n \n#BB_LUA fta put /a /alice"); !strings.Contains(said, "Slurm would not read") {
		t.Errorf("sbatch of a directive below a line of one space: %s", said)
	}
	s.root.sh(`echo >secret; chmod 600 secret; "$fta" put secret /`)
	id = submit("fta get /secret " + a.dir)
	a.eventually("the job was held", func() bool { return strings.Contains(a.sh("scontrol show job "+id), "permission denied") })
	if _, err := os.Stat(a.at("secret")); err == nil || a.sh("squeue --noheader --format=%T --jobs="+id) != "PENDING" {
		t.Error("a job whose input its owner may not read must not have it, or start")
	}
	a.sh("scancel " + id)
}

func (s *batchSite) stopping(t *testing.T) {
	a := s.alice
	cancelled := a.id("get", "--slurm", "/alice/input/large", "cancelled")
	id := s.underWay(cancelled)
	a.sh("scancel " + cancelled)
	a.expect(exit.Failed, []string{"job", "wait", id}, "cancelled")
	a.shows("ls -A cancelled", "")

	// This is the signal that Slurm sends before the time limit.
	requeued := a.id("put", "--slurm", "--nodes=3", "input/large", "/alice/requeued")
	id = s.underWay(requeued)
	a.sh("scancel --batch --signal=USR1 " + requeued)
	a.eventually("it was requeued", func() bool { return strings.Contains(a.sh("scontrol show job "+requeued), "Restarts=1") })
	if j := a.job(id); j.State == "done" || j.State == "cancelled" || j.UnitsDone < 2 {
		t.Errorf("the job of a Slurm job that was requeued: %+v", j)
	}
	s.completes(requeued)
	if j := a.job(id); j.State != "done" || j.Bytes != 12<<20 {
		t.Errorf("in the end: %+v", j)
	}
	s.start() // without the limit, which would hold for the verify too
	s.alice.run(0, "verify", "/alice/requeued/large", "--against", "input/large")
}

// sharedJob has two slow daemons share one file. One is killed, and one is frozen until a third has ended the job.
func (s *batchSite) sharedJob(t *testing.T) {
	for _, args := range [][]string{{"put", "input/large", "/alice/gang"}, {"get", "/alice/gang/large", "gang"}} {
		s.start("--bwlimit=150K")
		s.daemons["n3"].drain()
		a, killed, frozen := s.alice, s.daemons["n1"], s.daemons["n2"]
		id := a.id(append(args, "--detach")...)
		a.eventually("both were at work", func() bool { j := a.job(id); return len(j.Working) == 2 && j.UnitsDone > 0 })
		frozen.signal(syscall.SIGSTOP)
		killed.signal(syscall.SIGKILL)
		_ = killed.Wait() // it was killed
		s.daemons["n3"] = s.root.serve("n3", "--listen=127.0.0.1:0")
		a = s.root.as("alice", alice, s.daemons["n3"].tcp)
		a.expect(0, []string{"job", "wait", id}, "1 file", "12 MiB")
		if !strings.Contains(s.daemons["n3"].said(), "took steps from a silent mover") {
			t.Errorf("no step of the %s was taken over", args[0])
		}
		if args[0] == "get" {
			a.sh("cmp input/large gang/large; dd if=/dev/zero of=gang/large bs=1M count=12 conv=notrunc status=none")
		}
		frozen.signal(syscall.SIGCONT)
		a.run(0, "--server", frozen.tcp, "stat", "/alice/gang/large")
		frozen.drain() // which waits for the steps that it was in
		a.run(0, "verify", "/alice/gang/large", "--against", "input/large")
		s.alice = a
	}
	s.alice.shows(`cmp -n 12M gang/large /dev/zero; ls -A gang; "$fta" ls --trash /alice/gang`, "large")
}
