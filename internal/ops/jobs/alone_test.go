package jobs_test

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"testing"
	"time"

	"nlda/internal/base/fault"
	"nlda/internal/core/report"
	"nlda/internal/core/units"
	"nlda/internal/dev/archivetest"
	"nlda/internal/dev/quirkfs"
	"nlda/internal/dev/treetest"
	"nlda/internal/ops/get"
	"nlda/internal/ops/jobs"
	"nlda/internal/ops/put"
)

func TestASmallJobMakesAsFewCallsAsTheCommand(t *testing.T) {
	const files = 200
	s := archivetest.NewForJobs(t)
	mounted := s.Mount(quirkfs.Quirks{Latency: time.Microsecond})
	for i := range files {
		s.Write(fmt.Sprint("back/call/", i%4, "/", i), 100)
		s.Write(fmt.Sprint("back/job/", i%4, "/", i), 100)
	}
	s.StartDaemon("a", nil)
	compare := func(call func() report.Summary, transfer jobs.Transfer) {
		t.Helper()
		mounted.TakeTraffic()
		want, wantCalls := call(), mounted.TakeTraffic().Calls
		job := s.Await(s.Submit(transfer, jobs.SubmitOptions{}), nil)
		if calls := mounted.TakeTraffic().Calls; job.Summary != want || wantCalls < files || calls > wantCalls+files/2 {
			t.Errorf("%s: %+v in %d calls, want %+v in about %d", job.Command, job.Summary, calls, want, wantCalls)
		}
	}
	compare(func() report.Summary { return s.Put("pfs/call") },
		jobs.Transfer{Sources: []string{s.At("pfs/job")}, Dest: "/", Put: new(put.Options)})
	compare(func() report.Summary { return s.Get("/call", "pfs/one", get.Options{}) },
		jobs.Transfer{Sources: []string{"/job"}, Dest: s.At("pfs/two"), Get: new(get.Options)})
	treetest.Same(t, s.At("back/job"), s.At("back/two/job"))
}

func TestASmallJobReportsEachFailureOnce(t *testing.T) {
	s := archivetest.NewForJobs(t)
	s.Write("small/f", 100)
	s.StartDaemon("a", nil)
	transfer := jobs.Transfer{Sources: []string{s.At("absent"), s.At("small")}, Dest: "/", Put: new(put.Options)}
	job := s.Await(s.Submit(transfer, jobs.SubmitOptions{}), fault.Partial)
	if failed := s.Saw(report.EventFailed); job.Summary.Files != 1 || job.Summary.Failed != 1 || !slices.Equal(failed, []string{"absent"}) {
		t.Errorf("%+v, with the failures %q", job.Summary, failed)
	}
}

func TestAJobOfManyEmptyFilesIsShared(t *testing.T) {
	s := archivetest.NewForJobs(t)
	treetest.Must(t, os.Mkdir(s.At("many"), 0o755))
	var err error
	for i := range units.MaxAlone + 1 {
		err = errors.Join(err, os.WriteFile(s.At(fmt.Sprint("many/", i)), nil, 0o644))
	}
	treetest.Must(t, err)
	s.StartDaemon("a", nil)
	in := s.Await(s.Submit(jobs.Transfer{Sources: []string{s.At("many")}, Dest: "/", Put: new(put.Options)}, jobs.SubmitOptions{}), nil)
	out := s.Await(s.Submit(jobs.Transfer{Sources: []string{"/many"}, Dest: s.At("out"), Get: new(get.Options)}, jobs.SubmitOptions{}), nil)
	for _, job := range []jobs.Job{in, out} {
		if job.Units < 4 || job.Summary.Files != units.MaxAlone+1 {
			t.Errorf("%s: %+v in %d units", job.Command, job.Summary, job.Units)
		}
	}
}
