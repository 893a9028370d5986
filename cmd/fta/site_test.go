//go:build site

package main

import (
	"encoding/json"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"nlda/internal/cli/jsonout"
	"nlda/internal/dev/cephtest"
)

func TestSiteRecallsAFreshTreeWithAFrozenClient(t *testing.T) {
	if testing.Short() {
		t.Skip("it starts a whole site")
	}
	s := newSite(t)
	for _, program := range []string{"ceph-mon", "ceph-osd", "ceph-mds", "ceph-fuse", "munged", "ip"} {
		_, err := exec.LookPath(program)
		cephtest.Need(t, "the packages ceph-mon, ceph-osd, ceph-mds, ceph-fuse, munge and iproute2", err)
	}
	_, err := os.Stat("/dev/fuse")
	cephtest.Need(t, "FUSE", err)
	// The limit makes the job last long enough for a freeze to land in it.
	dir, stop, err := cephtest.Keep("site", s.binary, "--bwlimit=4MiB")
	must(t, err)
	logOf := func(mover string) string { return readText(t, dir+"/"+mover+"/fta.log") }
	t.Cleanup(func() {
		for _, mover := range []string{"fta1", "fta2", "fta3"} {
			if t.Failed() {
				t.Logf("the log of %s:\n%s", mover, logOf(mover))
			}
		}
		must(t, stop())
	})
	s.dir, s.binary = "", deploy+"site/dev-cluster"
	asUser := func(line string) string {
		t.Helper()
		return s.id("run", dir, "login", "setpriv", "--reuid=5001", "--regid=5001", "--clear-groups",
			"timeout", "150", "bash", "-euo", "pipefail", "-c", "cd /mnt/scratch/user; "+line)
	}

	asUser("fta doctor .")
	asUser(`mkdir -p run/{a,b,c}; head -c 40M /dev/urandom >run/large
		for name in run/{a,b,c}/{1..40}; do head -c 30K /dev/urandom >$name; done
		fta put run /user`)

	id := asUser("fta get --detach /user/run back")
	s.eventually("fta2 was recalling its share", func() bool {
		var job jsonout.Job
		must(t, json.Unmarshal([]byte(asUser("fta job show --json "+id)), &job))
		if job.State == "done" {
			t.Fatalf("the job has ended too soon: %+v", job)
		}
		return job.UnitsDone > 0 && slices.Contains(job.Working, "fta2")
	})
	s.run(0, "freeze", dir, "fta2")
	asUser("fta job wait " + id)
	asUser("diff -r run back/run; fta verify /user/run --against back/run")
	if left := asUser("ls -A back"); left != "run" {
		t.Errorf("the destination has %q", left)
	}
	if said := logOf("fta2"); !strings.Contains(said, "a file system hangs") || !strings.Contains(said, "was given back") {
		t.Error("fta2 does not tell of the hang")
	}
	for _, mover := range []string{"fta1", "fta3"} {
		if strings.Contains(logOf(mover), "hangs") {
			t.Errorf("%s has taken its wait for the frozen client for a hang", mover)
		}
	}

	s.run(0, "thaw", dir, "fta2")
	s.eventually("fta2 recovered", func() bool { return strings.Contains(logOf("fta2"), "answers again") })
	asUser("diff -r run back/run")
}
