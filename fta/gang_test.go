package fta

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"nlda/internal/catalog"
	"nlda/internal/core/report"
	"nlda/internal/core/selection"
	"nlda/internal/dev/treetest"
	"nlda/internal/stripes/stripeio"
)

// gangSite has a tree with a file of five stripes, and more small files than fit in a unit. No lease runs out in it.
func gangSite(t *testing.T) *site { return gangSiteWithLease(t, "1h") }

// takeoverSite is a gangSite for tests that wait for a lease to run out. On a busy host a mover that is alive can lose its
// lease too, so only one may be alive at a time: nobody is then left to take its steps.
func takeoverSite(t *testing.T) *site { return gangSiteWithLease(t, "400ms") }

func gangSiteWithLease(t *testing.T, lease string) *site {
	s := newSite(t, small, 6)
	config, err := os.OpenFile(s.at("archive/fta.toml"), os.O_APPEND|os.O_WRONLY, 0)
	must(t, err)
	_, err = fmt.Fprintf(config, "[serve]\nlease = %q\nworkers = 2\n", lease)
	must(t, errors.Join(err, config.Close()))
	s.restart(0, nil)
	s.write("src/large", 2_500_000)
	for i := range 12 {
		s.write(fmt.Sprint("src/d", i%2, "/", i), 200_000)
	}
	must(t, errors.Join(os.Link(s.at("src/large"), s.at("src/d0/twin")), os.Symlink("large", s.at("src/link"))))
	return s
}

// work starts a mover whose steps in the stores go through a hook, and returns what drains it.
func (s *site) work(name string, hook func(step int, op string) error) (drain func()) {
	return s.workWith(name, s.another(1, hook).Archive)
}

func (s *site) workWith(name string, a *Archive) (drain func()) {
	return s.workUntil(context.Background(), name, a)
}

func (s *site) workUntil(ctx context.Context, name string, a *Archive) (drain func()) {
	m := &Mover{name: name, pool: stripeio.NewPool(8 << 20), wake: make(chan struct{}, 1), log: slog.New(slog.NewTextHandler(s.t.Output(), nil)).With("mover", name)}
	m.current, m.files = newOpened(a), a.fileStates()
	ctx, stop := context.WithCancel(ctx)
	var working sync.WaitGroup
	working.Go(func() { m.Work(ctx, func() {}) })
	drain = sync.OnceFunc(func() {
		stop()
		working.Wait()
		m.Close()
	})
	s.t.Cleanup(drain)
	return drain
}

// submit enters a job, as through a daemon that does none of it.
func (s *site) submit(t Transfer, opts SubmitOptions) string {
	s.t.Helper()
	ctx, idle := s.t.Context(), catalog.NewID()
	must(s.t, s.catalog.SetMover(ctx, idle, &catalog.Mover{Name: "idle", Until: time.Now().Add(time.Hour).UnixMilli()}))
	job, err := s.Submit(ctx, t, opts)
	must(s.t, errors.Join(err, s.catalog.SetMover(ctx, idle, nil)))
	return job.ID
}

func (s *site) putJob() Transfer {
	return Transfer{Sources: []string{s.at("src")}, Dest: "/", Put: new(PutOptions)}
}

func (s *site) await(id string, want error) Job {
	s.t.Helper()
	ctx, cancel := context.WithTimeout(s.t.Context(), 2*time.Minute)
	defer cancel()
	job, err := s.WaitJob(ctx, id, WaitOptions{Watch: s.watch(), Hold: true})
	must(s.t, err)
	s.expect(want, job.Err)
	return job
}

func (s *site) leftovers() (names []string) {
	for _, dir := range []catalog.ID{catalog.SystemID, catalog.RootID} {
		must(s.t, walkPlaces(s.t.Context(), s.catalog.Contents, place{Item: catalog.Item{Entry: &catalog.Entry{Dir: dir}}}, func(p place) error {
			if p.Entry.Progress != nil {
				names = append(names, p.path)
			}
			return nil
		}))
	}
	return names
}

func TestAJobCountsAsTheCommandDoes(t *testing.T) {
	s := gangSite(t)
	s.work("a", nil)
	s.work("b", nil)
	for i, c := range []struct {
		put PutOptions
		get GetOptions
	}{
		{}, {}, {PutOptions{Force: true}, GetOptions{Overwrite: true, Touch: true}}, {PutOptions{SHA256: new(true)}, GetOptions{Selection: selection.Selection{Parents: true}}},
	} {
		job := s.await(s.submit(Transfer{Sources: []string{s.at("src")}, Dest: "/job/in", Put: &c.put}, SubmitOptions{}), nil)
		if want, err := s.Put(t.Context(), []string{s.at("src")}, "/call/in", c.put); err != nil || job.Summary != want || i == 0 && job.Units < 6 {
			t.Errorf("put %d in %d units: %+v, want %+v, %v", i, job.Units, job.Summary, want, err)
		}
		job = s.await(s.submit(Transfer{Sources: []string{"/job/in/src"}, Dest: s.at("job"), Get: &c.get}, SubmitOptions{}), nil)
		if want := s.get("/job/in/src", "call", c.get); job.Summary != want || i == 0 && job.Units < 6 {
			t.Errorf("get %d in %d units: %+v, want %+v", i, job.Units, job.Summary, want)
		}
		if i == 0 {
			treetest.Same(t, s.at("src"), s.at("job/src"))
		}
	}
	treetest.Same(t, s.at("call/job"), s.at("job/job"))
	if left := s.leftovers(); len(left) > 0 {
		t.Errorf("left over: %q", left)
	}
}

func TestSharedFilesWithHolesAndNewNames(t *testing.T) {
	s := gangSite(t)
	holey, err := os.Create(s.at("src/holey"))
	must(t, err)
	for _, at := range []int64{1 << 20, 9 << 20, 40 << 20} {
		_, err = holey.WriteAt(treetest.Bytes(fmt.Sprint(at), 700_000), at)
		must(t, err)
	}
	must(t, errors.Join(holey.Truncate(50<<20), holey.Close()))
	s.work("a", nil)
	sel := selection.Selection{AsName: true}
	in := s.await(s.submit(Transfer{Sources: []string{s.at("src/holey")}, Dest: "/other", Put: &PutOptions{Selection: sel}}, SubmitOptions{}), nil)
	out := s.await(s.submit(Transfer{Sources: []string{"/other"}, Dest: s.at("out/third"), Get: &GetOptions{Selection: sel}}, SubmitOptions{}), nil)
	treetest.Same(t, s.at("src/holey"), s.at("out/third"))
	if in.Units < 3 || out.Units < 3 || in.Summary.Bytes > 2_200_000 || len(s.files("out")) != 1 {
		t.Errorf("in %+v, out %+v, leaving %q", in, out, s.files("out"))
	}
}

// freezer stops all of a mover's steps from the nth on, or fails them.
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

// A mover freezes or dies at some step, and another ends the job. The user then changes the outcome, which the first must not undo.
func TestAMoverIsLostAtManyStepsOfAJob(t *testing.T) {
	places := 30
	if testing.Short() {
		places = 4
	}
	for _, way := range []string{"put", "get"} {
		all := &freezer{n: math.MaxInt, thawed: make(chan struct{})}
		loseAMover(t, way, gangSite(t), all) // whose mover does not add steps by renewing its lease
		for i := range places {
			f := &freezer{n: 8 + int(all.steps.Load())*(2*i+1)/(2*places), crash: i%3 == 2, frozen: make(chan struct{}), thawed: make(chan struct{})}
			t.Run(fmt.Sprint(way, "/", i), func(t *testing.T) {
				t.Parallel()
				// A mover also takes steps while it waits, so a slow run has more. A place past this run's end is tried again earlier.
				for !loseAMover(t, way, takeoverSite(t), f) {
					f = &freezer{n: f.n * 3 / 4, crash: f.crash, frozen: make(chan struct{}), thawed: make(chan struct{})}
				}
			})
		}
	}
}

func loseAMover(t *testing.T, way string, s *site, f *freezer) (lost bool) {
	transfer := s.putJob()
	if way == "get" {
		s.put("src")
		transfer = Transfer{Sources: []string{"/src"}, Dest: s.at("out"), Get: &GetOptions{Overwrite: true}}
		s.write("out/src/d1/1", 10)
	}
	id := s.submit(transfer, SubmitOptions{})
	thaw := sync.OnceFunc(func() { close(f.thawed) })
	drain := s.work("first", f.hook)
	defer drain()
	defer thaw()
	for !lost {
		select {
		case <-f.frozen:
			lost = true
		case <-time.After(20 * time.Millisecond):
			job, err := s.Job(t.Context(), id)
			if must(t, errors.Join(err, job.Err)); job.State == JobDone {
				return false
			}
		}
	}
	defer s.work("second", nil)()
	if job := s.await(id, nil); job.Summary.Files+job.Summary.Skipped != 15 {
		t.Fatalf("step %d: %+v", f.n, job.Summary)
	}
	if way == "put" {
		s.roundTrip()
		_, err := s.Remove(t.Context(), []string{"/src/large", "/src/d*/*"}, RemoveOptions{})
		must(t, err)
		thaw()
		drain()
		if files := s.status().Files; files != 1 {
			t.Fatalf("step %d: %d files are there after all but one were removed", f.n, files)
		}
		return true
	}
	treetest.Same(t, s.at("src"), s.at("out/src"))
	names := s.files("out")
	for _, name := range names {
		must(t, os.WriteFile(s.at("out/"+name), []byte("mine"), 0))
	}
	thaw()
	drain()
	for _, name := range s.files("out") {
		if !slices.Contains(names, name) && !f.crash || string(s.read("out/"+name)) != "mine" {
			t.Fatalf("step %d: the mover that woke has written %s", f.n, name)
		}
	}
	return true
}

// stopAfter runs a mover until so many units are done, and drains it.
func (s *site) stopAfter(units int64, id string) {
	ctx, stop := context.WithCancel(s.t.Context())
	defer stop()
	mover := s.another(1, func(int, string) error { // it looks at each of its steps, so it cannot run on unnoticed
		if job, err := s.Job(ctx, id); err != nil || job.UnitsDone >= units {
			stop()
		}
		return nil
	})
	defer s.workUntil(ctx, "first", mover.Archive)()
	<-ctx.Done()
}

func TestPartsOutlastACollectionAndServeALaterPutAndARebuild(t *testing.T) {
	s := gangSite(t)
	data := s.write("src/large", 12_000_000)
	id := s.submit(Transfer{Sources: []string{s.at("src/large")}, Dest: "/", Put: new(PutOptions)}, SubmitOptions{})
	s.stopAfter(4, id)
	parts := len(s.leftovers())
	_, err := s.Collect(t.Context(), CollectOptions{EmptyTrash: true})
	if must(t, err); len(s.leftovers()) != parts || parts < 5 {
		t.Fatalf("of %d checkpoints of an open job, a collection left %q", parts, s.leftovers())
	}
	must(t, s.CancelJob(t.Context(), id))
	drain := s.work("second", nil)
	if job, err := s.WaitJob(t.Context(), id, WaitOptions{}); err != nil || job.State != JobCancelled {
		t.Fatalf("%+v, %v", job, err)
	}
	drain()
	if summary := s.put("src/large"); summary.Bytes > 11_000_000 || len(s.saw(report.EventResumed)) != 1 {
		t.Errorf("the put after it: %+v", summary)
	}
	_, err = s.Collect(t.Context(), CollectOptions{EmptyTrash: true})
	if must(t, err); len(s.leftovers()) > 0 {
		t.Errorf("left over: %q", s.leftovers())
	}
	must(t, errors.Join(s.Close(), os.RemoveAll(s.at("archive/catalog"))))
	s.Archive = nil
	_, err = RebuildCatalog(t.Context(), s.at("archive"), RebuildOptions{})
	must(t, err)
	s.restart(0, nil)
	if got, err := s.cat("/large"); err != nil || !bytes.Equal(got, data) {
		t.Errorf("after a rebuild: %v", err)
	}
}

func TestAFileThatChangesBetweenUnitsIsStoredAsItEnds(t *testing.T) {
	s := gangSite(t)
	s.write("src/large", 12_000_000)
	id := s.submit(s.putJob(), SubmitOptions{})
	s.stopAfter(4, id)
	file, err := os.OpenFile(s.at("src/large"), os.O_WRONLY, 0)
	must(t, err)
	_, err = file.WriteAt([]byte("changed"), 10_000)
	must(t, errors.Join(err, file.Close()))
	s.work("second", nil)
	s.await(id, nil)
	s.roundTrip()
}

func TestAGetDoesNotTrustWhatWasTouchedBetweenUnits(t *testing.T) {
	for _, touch := range []func(path string) error{os.Remove, func(path string) error { return os.Truncate(path, 1000) }} {
		s := gangSite(t)
		s.write("src/z/last", 12_000_000)
		s.put("src")
		id := s.submit(Transfer{Sources: []string{"/src"}, Dest: s.at("out"), Get: &GetOptions{Overwrite: true}}, SubmitOptions{})
		s.stopAfter(10, id)
		for _, name := range s.files("out") {
			if info, err := os.Lstat(s.at("out/" + name)); err == nil && info.Mode().IsRegular() {
				must(t, touch(s.at("out/"+name)))
			}
		}
		s.work("second", nil)
		s.await(id, nil)
		treetest.Same(t, s.at("src"), s.at("out/src"))
	}
}

func TestAJobKeepsToItsQuotaItsNodesAndItsHold(t *testing.T) {
	s := gangSite(t)
	must(t, s.Mkdir(t.Context(), "/src"))
	_, err := s.SetTerms(t.Context(), "/src", func(t *Terms) { t.Files = 9 })
	must(t, err)
	s.work("stranger", nil)
	must(t, s.catalog.SetMover(t.Context(), catalog.NewID(), &catalog.Mover{Name: "ours", Until: time.Now().Add(time.Hour).UnixMilli()}))
	opts := SubmitOptions{Key: "key", Nodes: []string{"ours"}, Held: true}
	id := s.submit(s.putJob(), opts)
	if again := s.submit(s.putJob(), opts); again != id {
		t.Errorf("one key gave the jobs %s and %s", id, again)
	}
	jobID, _ := catalog.ParseJobID(id)
	must(t, s.holdUntil(t.Context(), jobID, time.Now().Add(-time.Second)))
	s.work("ours", nil)
	// The mover takes the oldest job first, so it has passed this one over by the time that it has done a later one.
	s.await(s.submit(Transfer{Sources: []string{"/src"}, Dest: s.at("out"), Get: new(GetOptions)}, SubmitOptions{Nodes: opts.Nodes}), nil)
	if job, err := s.Job(t.Context(), id); err != nil || job.State != JobPaused || !job.Started.IsZero() {
		t.Errorf("a job that nobody holds: %+v, %v", job, err)
	}
	job := s.await(id, ErrPartial)
	if files := s.status().Files; files != 9 || job.Summary.Failed != 6 || len(s.saw(report.EventFailed)) != 6 || fmt.Sprint(job.Movers) != "[ours]" {
		t.Errorf("%d files, from %+v", files, job)
	}

	must(t, s.catalog.ForgetJobs(t.Context(), 0))
	if _, err := s.Job(t.Context(), id); !errors.Is(err, os.ErrNotExist) {
		t.Errorf("a job that was forgotten: %v", err)
	}
}

func TestAJobEndsIfNoMoverHasItsFiles(t *testing.T) {
	s := gangSite(t)
	id := s.submit(s.putJob(), SubmitOptions{})
	must(t, errors.Join(os.Rename(s.at("src"), s.at("old")), os.Mkdir(s.at("src"), 0o755)))
	s.work("a", nil)
	if job := s.await(id, ErrInvalid); s.status().Dirs != 0 {
		t.Errorf("%+v", job)
	}
}
