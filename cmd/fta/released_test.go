package main

import (
	"maps"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"nlda/cryptex"
	"nlda/internal/catalog"
	"nlda/internal/cli/exit"
	"nlda/internal/cli/jsonout"
	"nlda/internal/dev/treetest"
	"nlda/internal/host/posix"
	"nlda/internal/ops/jobs"
	"nlda/internal/store/sqltable"
)

// unpackRelease1 returns a site with the archive that scripts/make-rows-fixture made with release 1. Its jobs are root's.
func unpackRelease1(t *testing.T) shell {
	s := newSite(t)
	must(t, exec.CommandContext(t.Context(), "tar", "-C", s.dir, "--xattrs", "--numeric-owner", "-xpf", "testdata/every-row-1.tar.gz").Run())
	return s
}

// adoptJobs points the open jobs at the directory that the fixture was unpacked in. A job rightly refuses any directory but
// the one that it was submitted in, which no longer exists. Its claims, units, parts and staged file stay as release 1 left them.
func (s shell) adoptJobs() {
	ctx := s.t.Context()
	ring, err := cryptex.ParseKeyring([]byte(readText(s.t, s.at("archive/keyring"))))
	must(s.t, err)
	table, err := sqltable.Open(s.at("archive/catalog"), patience)
	must(s.t, err)
	defer table.Close()
	c, err := catalog.Open(ctx, table, ring)
	must(s.t, err)
	for job, err := range c.Jobs().List(ctx, false) {
		must(s.t, err)
		order, err := jobs.OrderRow(c, job.ID).Read(ctx)
		must(s.t, err)
		order.Dir = s.dir
		for i, then := range order.Sightings {
			now, err := posix.Self.Identify(s.at(then.Path))
			must(s.t, err)
			order.Sightings[i] = jobs.DirIdentityOf(now)
		}
		must(s.t, jobs.OrderRow(c, job.ID).Write(ctx, order))
	}
	// On a host whose clock is behind the one that made the fixture, the killed daemons would seem to be alive.
	movers, err := c.Daemons().Alive(ctx)
	must(s.t, err)
	for id, mover := range movers {
		mover.Until = time.Now().Add(-time.Second).UnixMilli()
		must(s.t, c.Daemons().SetHeartbeat(ctx, id, mover))
	}
}

// checkIncoming compares the recalled output of the fixture's put with its source. The fixture's root hands down its group, which
// release 1 did not give to the files that it stored or planned.
func (s shell) checkIncoming() {
	s.t.Helper()
	s.sh("if [ $UID = 0 ]; then chgrp -R 0 out/incoming; fi; find incoming out/incoming -type d -exec chmod g+s {} +")
	treetest.Same(s.t, s.at("incoming"), s.at("out/incoming"))
}

func TestRelease1ArchiveReadsAsItDid(t *testing.T) {
	t.Parallel()
	s := unpackRelease1(t)
	s.run(0, "admin", "check")
	s.run(0, "get", "/kept", "out")
	treetest.Same(t, s.at("expected"), s.at("out/kept"))
	s.expect(0, []string{"ls", "--trash"}, "/kept/removed\n")
	s.expect(0, []string{"stat", "/", "/kept"}, "2775", "1000000 bytes")
	s.expect(0, []string{"admin", "disk", "list"}, "drained", "declared lost")
	s.run(0, "undelete", "/kept/removed")
	s.expect(0, []string{"cat", "/kept/removed", "/jobs/small"}, "removed\nhello\n")
	s.expect(exit.TryAgain, []string{"--config=archive/rebuilding.toml", "ls"}, "being rebuilt")
}

func TestRelease1JobsAreListedAndFinished(t *testing.T) {
	t.Parallel()
	s := unpackRelease1(t)
	s.adoptJobs()
	jobs, states := map[string]jsonout.Job{}, map[string]string{}
	for _, j := range s.jobs() {
		jobs[j.Source], states[j.Command+" "+j.Source+" "+j.Dest] = j, string(j.State)
	}
	if want := map[string]string{
		"put expected/small /jobs": "done", "get /kept/small listed": "failed", "put incoming /jobs": "queued", "get /kept recalled": "queued",
	}; !maps.Equal(states, want) {
		t.Fatalf("the jobs are %v, want %v", states, want)
	}
	s.expect(exit.Partial, []string{"job", "wait", jobs["/kept/small"].ID}, "/kept/absent: no such file")

	s.serve("today")
	for _, source := range []string{"incoming", "/kept"} {
		before := jobs[source]
		if before.UnitsDone == 0 || before.UnitsDone == before.Units {
			t.Errorf("the job is not half done: %+v", before)
		}
		s.run(0, "job", "wait", before.ID)
		if after := s.job(before.ID); strings.Join(after.Movers, " ") != "killed today" || after.UnitsDone != before.Units {
			t.Errorf("the job has ended as %+v", after)
		}
	}
	treetest.Same(t, s.at("expected"), s.at("recalled/kept"))
	s.run(0, "get", "/jobs/incoming", "out")
	s.checkIncoming()
	if left, err := os.ReadDir(s.at("recalled")); err != nil || len(left) != 1 {
		t.Errorf("the get has left %v, %v", left, err)
	}
	s.run(0, "admin", "check")
}

func TestRelease1ArchiveIsUpgraded(t *testing.T) {
	t.Parallel()
	s := unpackRelease1(t)
	s.adoptJobs()
	before := s.status()
	s.expect(exit.Usage, []string{"admin", "upgrade"}, "cannot be undone", "nothing was changed")
	s.expect(0, []string{"admin", "upgrade", "--yes"}, "from format 1 to format 2")
	s.expect(0, []string{"admin", "upgrade"}, "format 2 already")
	after := s.status()
	if after.Format != 2 || after.Files != before.Files || after.LogicalBytes != before.LogicalBytes || after.Margin != before.Margin ||
		after.Unindexed || after.Stripes <= before.Stripes { // it has stored a snapshot
		t.Errorf("the status is\n%+v, and was\n%+v", after, before)
	}
	s.run(0, "admin", "check")
	s.expect(0, []string{"ls", "--trash"}, "/kept/removed\n")
	s.expect(0, []string{"admin", "quota", "list"}, "/kept")

	// The jobs that release 1 left half done are finished in the new format.
	s.serve("today")
	for _, j := range s.jobs() {
		if j.State != "done" && j.State != "failed" {
			s.run(0, "job", "wait", j.ID)
		}
	}
	s.run(0, "admin", "gc")
	s.run(0, "admin", "gc", "--empty-trash")
	s.run(0, "get", "/kept", "/jobs/incoming", "out")
	treetest.Same(t, s.at("expected"), s.at("out/kept"))
	s.checkIncoming()
	s.run(0, "admin", "check")
}
