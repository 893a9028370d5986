package jobs_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"nlda/internal/base/fault"
	"nlda/internal/catalog"
	"nlda/internal/catalog/daemonstore"
	"nlda/internal/core/quota"
	"nlda/internal/core/report"
	"nlda/internal/core/selection"
	"nlda/internal/core/tree"
	"nlda/internal/dev/archivetest"
	"nlda/internal/dev/treetest"
	"nlda/internal/ops/edit"
	"nlda/internal/ops/gc"
	"nlda/internal/ops/get"
	"nlda/internal/ops/jobs"
	"nlda/internal/ops/put"
	"nlda/internal/ops/rebuild"
)

func TestMain(m *testing.M) { archivetest.Main(m) }

func putJob(s *archivetest.Site) jobs.Transfer {
	return jobs.Transfer{Sources: []string{s.At("src")}, Dest: "/", Put: new(put.Options)}
}

func leftovers(s *archivetest.Site) (names []string) {
	for _, dir := range []catalog.ID{catalog.SystemID, catalog.RootID} {
		treetest.Must(s.T, tree.WalkPlaces(s.T.Context(), s.Catalog().Contents, tree.Place{Item: catalog.Item{Entry: &catalog.Entry{Dir: dir}}}, func(p tree.Place) error {
			if p.Entry.Progress != nil {
				names = append(names, p.Path)
			}
			return nil
		}))
	}
	return names
}

func TestAJobCountsAsTheCommandDoes(t *testing.T) {
	s := archivetest.NewForJobs(t)
	s.StartDaemon("a", nil)
	s.StartDaemon("b", nil)
	for i, c := range []struct {
		put put.Options
		get get.Options
	}{
		{}, {}, {put.Options{Force: true}, get.Options{Overwrite: true, Touch: true}}, {put.Options{SHA256: new(true)}, get.Options{Selection: selection.Selection{Parents: true}}},
	} {
		job := s.Await(s.Submit(jobs.Transfer{Sources: []string{s.At("src")}, Dest: "/job/in", Put: &c.put}, jobs.SubmitOptions{}), nil)
		if want, err := put.Run(t.Context(), s.Handle, []string{s.At("src")}, "/call/in", c.put); err != nil || job.Summary != want || i == 0 && job.Units < 6 {
			t.Errorf("put %d in %d units: %+v, want %+v, %v", i, job.Units, job.Summary, want, err)
		}
		job = s.Await(s.Submit(jobs.Transfer{Sources: []string{"/job/in/src"}, Dest: s.At("job"), Get: &c.get}, jobs.SubmitOptions{}), nil)
		if want := s.Get("/job/in/src", "call", c.get); job.Summary != want || i == 0 && job.Units < 6 {
			t.Errorf("get %d in %d units: %+v, want %+v", i, job.Units, job.Summary, want)
		}
		if i == 0 {
			treetest.Same(t, s.At("src"), s.At("job/src"))
		}
	}
	treetest.Same(t, s.At("call/job"), s.At("job/job"))
	if left := leftovers(s); len(left) > 0 {
		t.Errorf("left over: %q", left)
	}
}

func TestSharedFilesWithHolesAndNewNames(t *testing.T) {
	s := archivetest.NewForJobs(t)
	holey, err := os.Create(s.At("src/holey"))
	treetest.Must(t, err)
	for _, at := range []int64{1 << 20, 9 << 20, 40 << 20} {
		_, err = holey.WriteAt(treetest.Bytes(fmt.Sprint(at), 700_000), at)
		treetest.Must(t, err)
	}
	treetest.Must(t, errors.Join(holey.Truncate(50<<20), holey.Close()))
	s.StartDaemon("a", nil)
	sel := selection.Selection{AsName: true}
	in := s.Await(s.Submit(jobs.Transfer{Sources: []string{s.At("src/holey")}, Dest: "/other", Put: &put.Options{Selection: sel}}, jobs.SubmitOptions{}), nil)
	out := s.Await(s.Submit(jobs.Transfer{Sources: []string{"/other"}, Dest: s.At("out/third"), Get: &get.Options{Selection: sel}}, jobs.SubmitOptions{}), nil)
	treetest.Same(t, s.At("src/holey"), s.At("out/third"))
	if in.Units < 3 || out.Units < 3 || in.Summary.Bytes > 2_200_000 || len(s.LocalFiles("out")) != 1 {
		t.Errorf("in %+v, out %+v, leaving %q", in, out, s.LocalFiles("out"))
	}
}

// freezer blocks or fails all of a daemon's store operations from the nth on.
type freezer struct {
	n              int
	crash          bool
	frozen, thawed chan struct{}
	once           sync.Once
	steps          atomic.Int64
}

func (f *freezer) hook(step int, _ string) error {
	if f.steps.Add(1); step < f.n {
		return nil
	}
	f.once.Do(func() { close(f.frozen) })
	if f.crash {
		return errors.New("the mover has died")
	}
	<-f.thawed
	return nil
}

// A daemon freezes or dies at some store operation, and another finishes the job. The user then changes the result, and the first
// daemon must not undo that change.
func TestADaemonIsLostAtManyStepsOfAJob(t *testing.T) {
	places := 30
	if testing.Short() {
		places = 4
	}
	for _, way := range []string{"put", "get"} {
		all := &freezer{n: math.MaxInt, thawed: make(chan struct{})}
		// In this site, the daemon does not add store operations by renewing its lease.
		loseADaemon(t, way, archivetest.NewForJobs(t), all)
		for i := range places {
			f := &freezer{n: 8 + int(all.steps.Load())*(2*i+1)/(2*places), crash: i%3 == 2, frozen: make(chan struct{}), thawed: make(chan struct{})}
			t.Run(fmt.Sprint(way, "/", i), func(t *testing.T) {
				t.Parallel()
				// A daemon also uses the stores while it waits, so a slow run has more operations. If this run ends before the
				// chosen place, an earlier place is tried.
				for !loseADaemon(t, way, archivetest.NewForTakeover(t), f) {
					f = &freezer{n: f.n * 3 / 4, crash: f.crash, frozen: make(chan struct{}), thawed: make(chan struct{})}
				}
			})
		}
	}
}

func loseADaemon(t *testing.T, way string, s *archivetest.Site, f *freezer) (lost bool) {
	transfer := putJob(s)
	if way == "get" {
		s.Put("src")
		transfer = jobs.Transfer{Sources: []string{"/src"}, Dest: s.At("out"), Get: &get.Options{Overwrite: true}}
		s.Write("out/src/d1/1", 10)
	}
	id := s.Submit(transfer, jobs.SubmitOptions{})
	thaw := sync.OnceFunc(func() { close(f.thawed) })
	drain := s.StartDaemon("first", f.hook)
	defer drain()
	defer thaw()
	for !lost {
		select {
		case <-f.frozen:
			lost = true
		case <-time.After(20 * time.Millisecond):
			job, err := jobs.Describe(t.Context(), s.Handle, id)
			if treetest.Must(t, errors.Join(err, job.Err)); job.State == jobs.Done {
				return false
			}
		}
	}
	defer s.StartDaemon("second", nil)()
	if job := s.Await(id, nil); job.Summary.Files+job.Summary.Skipped != 15 {
		t.Fatalf("step %d: %+v", f.n, job.Summary)
	}
	if way == "put" {
		s.RoundTrip()
		_, err := edit.Remove(t.Context(), s.Handle, []string{"/src/large", "/src/d*/*"}, edit.RemoveOptions{})
		treetest.Must(t, err)
		thaw()
		drain()
		if files := s.Status().Files; files != 1 {
			t.Fatalf("step %d: %d files are there after all but one were removed", f.n, files)
		}
		return true
	}
	treetest.Same(t, s.At("src"), s.At("out/src"))
	names := s.LocalFiles("out")
	for _, name := range names {
		treetest.Must(t, os.WriteFile(s.At("out/"+name), []byte("mine"), 0))
	}
	thaw()
	drain()
	for _, name := range s.LocalFiles("out") {
		if !slices.Contains(names, name) && !f.crash || string(s.Read("out/"+name)) != "mine" {
			t.Fatalf("step %d: the mover that woke has written %s", f.n, name)
		}
	}
	return true
}

// stopAfter runs a daemon until the given number of units are done, and then drains it.
func stopAfter(s *archivetest.Site, units int64, id string) {
	ctx, stop := context.WithCancel(s.T.Context())
	defer stop()
	// The hook runs at each of the daemon's store operations, so the daemon cannot run on unnoticed.
	first := s.Another(1, func(int, string) error {
		if job, err := jobs.Describe(ctx, s.Handle, id); err != nil || job.UnitsDone >= units {
			stop()
		}
		return nil
	})
	defer s.StartDaemonUntil(ctx, "first", first)()
	<-ctx.Done()
}

func TestPartsOutlastACollectionAndServeALaterPutAndARebuild(t *testing.T) {
	s := archivetest.NewForJobs(t)
	data := s.Write("src/large", 12_000_000)
	id := s.Submit(jobs.Transfer{Sources: []string{s.At("src/large")}, Dest: "/", Put: new(put.Options)}, jobs.SubmitOptions{})
	stopAfter(s, 4, id)
	parts := len(leftovers(s))
	_, err := gc.Collect(t.Context(), s.Handle, gc.Options{EmptyTrash: true})
	if treetest.Must(t, err); len(leftovers(s)) != parts || parts < 5 {
		t.Fatalf("of %d checkpoints of an open job, a collection left %q", parts, leftovers(s))
	}
	treetest.Must(t, jobs.Cancel(t.Context(), s.Handle, id))
	drain := s.StartDaemon("second", nil)
	if job, err := jobs.Wait(t.Context(), s.Handle, id, jobs.WaitOptions{}); err != nil || job.State != jobs.Cancelled {
		t.Fatalf("%+v, %v", job, err)
	}
	drain()
	if summary := s.Put("src/large"); summary.Bytes > 11_000_000 || len(s.Saw(report.EventResumed)) != 1 {
		t.Errorf("the put after it: %+v", summary)
	}
	_, err = gc.Collect(t.Context(), s.Handle, gc.Options{EmptyTrash: true})
	if treetest.Must(t, err); len(leftovers(s)) > 0 {
		t.Errorf("left over: %q", leftovers(s))
	}
	treetest.Must(t, errors.Join(s.Close(), os.RemoveAll(s.At("archive/catalog"))))
	_, err = s.Rebuild(rebuild.Options{})
	treetest.Must(t, err)
	s.Restart(0, nil)
	if got, err := s.Cat("/large"); err != nil || !bytes.Equal(got, data) {
		t.Errorf("after a rebuild: %v", err)
	}
}

func TestAFileThatChangesBetweenUnitsIsStoredAsItEnds(t *testing.T) {
	s := archivetest.NewForJobs(t)
	s.Write("src/large", 12_000_000)
	id := s.Submit(putJob(s), jobs.SubmitOptions{})
	stopAfter(s, 4, id)
	file, err := os.OpenFile(s.At("src/large"), os.O_WRONLY, 0)
	treetest.Must(t, err)
	_, err = file.WriteAt([]byte("changed"), 10_000)
	treetest.Must(t, errors.Join(err, file.Close()))
	s.StartDaemon("second", nil)
	s.Await(id, nil)
	s.RoundTrip()
}

func TestAGetDoesNotTrustWhatWasTouchedBetweenUnits(t *testing.T) {
	for _, touch := range []func(path string) error{os.Remove, func(path string) error { return os.Truncate(path, 1000) }} {
		s := archivetest.NewForJobs(t)
		s.Write("src/z/last", 12_000_000)
		s.Put("src")
		id := s.Submit(jobs.Transfer{Sources: []string{"/src"}, Dest: s.At("out"), Get: &get.Options{Overwrite: true}}, jobs.SubmitOptions{})
		stopAfter(s, 10, id)
		for _, name := range s.LocalFiles("out") {
			if info, err := os.Lstat(s.At("out/" + name)); err == nil && info.Mode().IsRegular() {
				treetest.Must(t, touch(s.At("out/"+name)))
			}
		}
		s.StartDaemon("second", nil)
		s.Await(id, nil)
		treetest.Same(t, s.At("src"), s.At("out/src"))
	}
}

func TestAJobKeepsToItsQuotaItsNodesAndItsHold(t *testing.T) {
	s := archivetest.NewForJobs(t)
	treetest.Must(t, put.Mkdir(t.Context(), s.Handle, "/src"))
	_, err := edit.SetTerms(t.Context(), s.Handle, "/src", func(t *quota.Terms) { t.Files = 9 })
	treetest.Must(t, err)
	s.StartDaemon("stranger", nil)
	treetest.Must(t, s.Catalog().Daemons().SetHeartbeat(t.Context(), catalog.NewID(), &daemonstore.Heartbeat{Name: "ours", Until: time.Now().Add(time.Hour).UnixMilli()}))
	opts := jobs.SubmitOptions{Key: "key", Nodes: []string{"ours"}, Held: true}
	id := s.Submit(putJob(s), opts)
	if again := s.Submit(putJob(s), opts); again != id {
		t.Errorf("one key gave the jobs %s and %s", id, again)
	}
	jobID, _ := catalog.ParseJobID(id)
	treetest.Must(t, jobs.HoldUntil(t.Context(), s.Handle, jobID, time.Now().Add(-time.Second)))
	s.StartDaemon("ours", nil)
	// The daemon takes the oldest job first, so once it has finished a later job, it must have skipped this one.
	s.Await(s.Submit(jobs.Transfer{Sources: []string{"/src"}, Dest: s.At("out"), Get: new(get.Options)}, jobs.SubmitOptions{Nodes: opts.Nodes}), nil)
	if job, err := jobs.Describe(t.Context(), s.Handle, id); err != nil || job.State != jobs.Paused || !job.Started.IsZero() {
		t.Errorf("a job that nobody holds: %+v, %v", job, err)
	}
	job := s.Await(id, fault.Partial)
	if files := s.Status().Files; files != 9 || job.Summary.Failed != 6 || len(s.Saw(report.EventFailed)) != 6 || fmt.Sprint(job.Movers) != "[ours]" {
		t.Errorf("%d files, from %+v", files, job)
	}

	treetest.Must(t, s.Catalog().Jobs().Forget(t.Context(), 0))
	if _, err := jobs.Describe(t.Context(), s.Handle, id); !errors.Is(err, os.ErrNotExist) {
		t.Errorf("a job that was forgotten: %v", err)
	}
}

func TestAJobEndsIfNoDaemonHasItsFiles(t *testing.T) {
	s := archivetest.NewForJobs(t)
	id := s.Submit(putJob(s), jobs.SubmitOptions{})
	treetest.Must(t, errors.Join(os.Rename(s.At("src"), s.At("old")), os.Mkdir(s.At("src"), 0o755)))
	s.StartDaemon("a", nil)
	if job := s.Await(id, fault.Invalid); s.Status().Dirs != 0 {
		t.Errorf("%+v", job)
	}
}
