package ops_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"nlda/internal/base/fault"
	"nlda/internal/core/quota"
	"nlda/internal/core/report"
	"nlda/internal/dev/archivetest"
	"nlda/internal/dev/treetest"
	"nlda/internal/ops/check"
	"nlda/internal/ops/edit"
	"nlda/internal/ops/gc"
	"nlda/internal/ops/get"
	"nlda/internal/ops/health"
	"nlda/internal/ops/keys"
	"nlda/internal/ops/list"
	"nlda/internal/ops/put"
	"nlda/internal/ops/rebuild"
	"nlda/internal/ops/setup"
	"nlda/internal/ops/snapshot"
	"nlda/internal/ops/verify"
	"nlda/internal/store"
	"nlda/internal/stripes/revision"
	"nlda/stripe"
)

// forgetNotes removes the revision notes from the disks, since release 1 wrote none.
func forgetNotes(s *archivetest.Site) {
	notes, err := filepath.Glob(s.At("archive/disks/*/note.*"))
	treetest.Must(s.T, err)
	for _, note := range notes {
		treetest.Must(s.T, os.Remove(note))
	}
}

// elsewhere returns a site that has the same disks and keyring, and no catalog yet.
func elsewhere(s *archivetest.Site) *archivetest.Site {
	other := &archivetest.Site{T: s.T, Dir: treetest.QuickDir(s.T)}
	treetest.Write(s.T, other.At("archive/fta.toml"), s.Read("archive/fta.toml"))
	treetest.Must(s.T, errors.Join(os.Symlink(s.At("archive/disks"), other.At("archive/disks")), os.Symlink(s.At("archive/keyring"), other.At("archive/keyring"))))
	return other
}

// everyChange has a call for each way of changing an archive that has /src/a, /src/d/b and, in the trash, /src/gone.
var everyChange = map[string]archivetest.Action{
	"put": func(ctx context.Context, s *archivetest.Site) error {
		return archivetest.Err(s.TryPut(ctx, "new", put.Options{}))
	},
	"pipe": func(ctx context.Context, s *archivetest.Site) error {
		return archivetest.Err(put.Stream(ctx, s.Handle, strings.NewReader("piped"), "/piped", put.Options{}))
	},
	"mkdir": func(ctx context.Context, s *archivetest.Site) error { return put.Mkdir(ctx, s.Handle, "/made") },
	"mv":    func(ctx context.Context, s *archivetest.Site) error { return s.TryRename(ctx, "/src/a", "/src/moved") },
	"rm": func(ctx context.Context, s *archivetest.Site) error {
		return archivetest.Err(edit.Remove(ctx, s.Handle, []string{"/src/a"}, edit.RemoveOptions{}))
	},
	"undelete": func(_ context.Context, s *archivetest.Site) error {
		return s.TryUndelete("/src/gone", edit.UndeleteOptions{})
	},
	"chmod": func(ctx context.Context, s *archivetest.Site) error {
		return archivetest.Err(edit.Chmod(ctx, s.Handle, "600", []string{"/src/a"}, edit.ChangeOptions{}))
	},
	"chown": func(ctx context.Context, s *archivetest.Site) error {
		return archivetest.Err(edit.Chown(ctx, s.Handle, edit.Owner{UID: new(uint32(7))}, []string{"/src/a"}, edit.ChangeOptions{}))
	},
	"quota": func(ctx context.Context, s *archivetest.Site) error {
		return archivetest.Err(edit.SetTerms(ctx, s.Handle, "/src", func(t *quota.Terms) { t.Files = 99 }))
	},
	"gc":       archivetest.EmptyTrash,
	"snapshot": func(ctx context.Context, s *archivetest.Site) error { return snapshot.Take(ctx, s.Handle) },
	"drain": func(ctx context.Context, s *archivetest.Site) error {
		return archivetest.Err(health.DrainDisks(ctx, s.Handle, []string{"0", "1"}, health.DrainOptions{}))
	},
	"lost": func(ctx context.Context, s *archivetest.Site) error {
		return archivetest.Err(health.LoseDisks(ctx, s.Handle, []string{"2"}, health.LoseOptions{}))
	},
	"return": func(ctx context.Context, s *archivetest.Site) error {
		return health.ReturnDisks(ctx, s.Handle, []string{"2"})
	},
	"rotate": func(ctx context.Context, s *archivetest.Site) error {
		return archivetest.Err(keys.Rotate(ctx, s.Handle, keys.Options{}))
	},
	"reseal": func(ctx context.Context, s *archivetest.Site) error {
		return archivetest.Err(keys.Reseal(ctx, s.Handle, report.Watch{}))
	},
}

func TestACatalogWithoutAnAcknowledgedChangeIsNoticedAndMerged(t *testing.T) {
	t.Parallel()
	for name, change := range everyChange {
		t.Run(name, func(t *testing.T) {
			s := archivetest.NewChangeable(t)
			s.BackUp("backup")
			s.Expect(nil, change(t.Context(), s))
			want := s.Contents()
			s.RestoreBackup("backup")

			checked, err := check.Run(t.Context(), s.Handle, report.Watch{})
			probe, probeErr := health.RunProbe(t.Context(), s.Handle)
			if s.Expect(revision.ErrOutdated, err); checked.Problems != 1 || probeErr != nil || probe.Outdated == nil || !strings.Contains(s.Status().Outdated, "--merge") {
				t.Errorf("the check finds %+v, and the probe %v, %v", checked, probe.Outdated, probeErr)
			}
			s.Merge()
			got := s.Contents()
			for path, data := range want { // names are as the old catalog had them, but no contents are lost
				if got[path] != data && !slices.Contains([]string{"/src/moved", "/src/gone"}, path) {
					t.Errorf("%s has %d bytes", path, len(got[path]))
				}
			}
			s.ExpectEmptiable()
		})
	}
}

func TestAnOutdatedCatalogRefusesAllThatCouldDoHarm(t *testing.T) {
	s := archivetest.NewChangeable(t)
	s.BackUp("backup")
	s.Put("new")
	s.RestoreBackup("backup")
	s.Harm("missing", s.Records()[0], 0, 0)
	before, keyring := s.LocalFiles("archive/disks"), s.Read("archive/keyring")
	harmful := maps.Clone(everyChange)
	maps.Copy(harmful, map[string]archivetest.Action{
		"repair": func(ctx context.Context, s *archivetest.Site) error {
			return archivetest.Err(health.Repair(ctx, s.Handle, health.RepairOptions{All: true}))
		},
		"scrub": func(ctx context.Context, s *archivetest.Site) error {
			return archivetest.Err(health.Scrub(ctx, s.Handle, health.ScrubOptions{}))
		},
		"mend": func(ctx context.Context, s *archivetest.Site) error {
			return archivetest.Err(rebuild.Mend(ctx, s.Handle, report.Watch{}))
		},
		"add": func(ctx context.Context, s *archivetest.Site) error {
			return archivetest.Err(setup.AddDisks(ctx, s.Handle, setup.AddOptions{}))
		},
		"retire": func(ctx context.Context, s *archivetest.Site) error {
			return keys.Retire(ctx, s.Handle, s.Stripes().Ring.Current().String(), keys.Options{})
		},
		"verify --against": func(ctx context.Context, s *archivetest.Site) error {
			return archivetest.Err(verify.Run(ctx, s.Handle, []string{"/src/d"}, verify.Options{Against: s.At("src/d")}))
		},
	})
	for name, call := range harmful {
		if err := call(t.Context(), s); !errors.Is(err, revision.ErrOutdated) {
			t.Errorf("%s gives %v", name, err)
		}
	}
	if did := s.Get("/src", "out", get.Options{}); did.Files != 2 || did.Warnings != 1 {
		t.Errorf("a get did %+v, and said %v", did, s.Events)
	}
	if !slices.Equal(before, s.LocalFiles("archive/disks")) || !bytes.Equal(keyring, s.Read("archive/keyring")) || len(s.Trash()) != 1 {
		t.Error("something has changed")
	}
}

func TestReadingDoesNotOutdateABackup(t *testing.T) {
	s := archivetest.NewChangeable(t)
	s.BackUp("backup")
	s.Contents()
	s.Collect(gc.Options{DryRun: true})
	s.Expect(nil, errors.Join(archivetest.Err(health.Repair(t.Context(), s.Handle, health.RepairOptions{})), archivetest.Err(health.Scrub(t.Context(), s.Handle, health.ScrubOptions{})), archivetest.Err(health.RunProbe(t.Context(), s.Handle))))
	s.RestoreBackup("backup")
	s.Put("new")
}

func TestTheTieOutlastsTheDisksThatEverydayCommandsTell(t *testing.T) {
	s := archivetest.NewQuick(t, archivetest.Tiny, 12)
	s.BackUp("backup")
	s.Collect(gc.Options{})
	for disk := range 8 {
		treetest.Must(t, os.RemoveAll(s.At(fmt.Sprintf("archive/disks/%03d", disk))))
	}
	s.RestoreBackup("backup")
	s.Expect(revision.ErrOutdated, put.Mkdir(t.Context(), s.Handle, "/d"))
}

// Release 1 leaves no notes, so here only the shards show that the catalog is old.
func TestGCSeesTheCopyThatIsToStay(t *testing.T) {
	s := archivetest.NewChangeable(t)
	s.AddDisks(setup.AddOptions{Count: 4})
	s.BackUp("backup")
	want := s.Contents()
	s.Expect(nil, archivetest.Err(health.DrainDisks(t.Context(), s.Handle, []string{"0", "1", "2", "3"}, health.DrainOptions{})))
	s.RestoreBackup("backup")
	forgetNotes(s)
	if did := s.Collect(gc.Options{Unclaimed: true}); did.FreedShards != 0 || len(s.Saw(report.EventWarning)) != 1 {
		t.Fatalf("gc did %+v, and said %v", did, s.Events)
	}
	s.Expect(nil, archivetest.Err(rebuild.Mend(t.Context(), s.Handle, s.Watch())))
	s.ExpectContents(want)
}

func TestShardsThatHoldFilesAreNeverUnclaimed(t *testing.T) {
	s := archivetest.NewChangeable(t)
	s.BackUp("backup")
	s.Put("new")
	want := s.Contents()
	s.RestoreBackup("backup")
	forgetNotes(s)
	stored := s.ShardBytes()
	collected, err := gc.Collect(t.Context(), s.Handle, gc.Options{EmptyTrash: true, Unclaimed: true})
	s.Expect(revision.ErrOutdated, err)
	checked, err := check.Run(t.Context(), s.Handle, report.Watch{})
	if s.Expect(revision.ErrOutdated, err); collected.UnclaimedBytes+checked.UnclaimedBytes != 0 || s.ShardBytes() != stored {
		t.Errorf("gc did %+v, and the check found %+v", collected, checked)
	}

	// While disks are away the stripes cannot be read, but that does not make them garbage either.
	for _, move := range [][2]string{{"archive/disks/00%d", "away%d"}, {"away%d", "archive/disks/00%d"}} {
		s.Offline(func() (err error) {
			for disk := range 5 {
				err = errors.Join(err, os.Rename(s.At(fmt.Sprintf(move[0], disk)), s.At(fmt.Sprintf(move[1], disk))))
			}
			return err
		})
		if did, _ := gc.Collect(t.Context(), s.Handle, gc.Options{Unclaimed: true}); did.FreedShards != 0 {
			t.Errorf("gc did %+v", did)
		}
	}
	s.Expect(nil, archivetest.Err(rebuild.Mend(t.Context(), s.Handle, s.Watch())))
	s.ExpectContents(want)

	probe := store.ShardName{Stripe: stripe.NewID()}
	s.Expect(nil, archivetest.Err(s.Stripes().Shards.Write(t.Context(), "000", probe, make([]byte, 5000))))
	if did := s.Collect(gc.Options{}); did.UnclaimedBytes != 5000 || s.Collect(gc.Options{Unclaimed: true}).FreedBytes != 5000 {
		t.Errorf("with a shard that holds nothing, gc did %+v", did)
	}
}

// twoCatalogs leaves an outdated catalog in place, which has a move that no snapshot has. A second catalog was rebuilt while the
// first was away, and has since stored, replaced, destroyed and repacked files.
func twoCatalogs(t *testing.T, s *archivetest.Site) (want map[string]string) {
	s.Write("src/d/small", 300)
	s.Write("src/junk", 40_000)
	s.Put("src")
	s.Collect(gc.Options{EmptyTrash: true})
	s.Write("late/x", 100)
	s.Put("late")
	s.Rename("/src/d", "/src/renamed")
	s.BackUp("first")
	want = s.Contents()

	s.LoseCatalog(rebuild.Options{}, nil)
	want["/new/c"], want["/late/y"], want["/src/a"] = string(s.Read("new/c")), string(s.Write("late/y", 50)), string(s.Write("a", 70_000))
	s.Put("new")
	s.Put("late")
	s.Expect(nil, archivetest.Err(put.Run(t.Context(), s.Handle, []string{s.At("a")}, "/src", put.Options{})))
	s.Remove("/src/junk", "/src/gone")
	delete(want, "/src/junk")
	delete(want, "/src/gone")
	if did := s.Collect(gc.Options{EmptyTrash: true}); did.Repacked == 0 {
		t.Fatalf("gc did %+v", did)
	}
	s.BackUp("second")
	s.RestoreBackup("first")
	return want
}

func TestTwoCatalogsAreMerged(t *testing.T) {
	s := archivetest.NewChangeable(t)
	want := twoCatalogs(t, s)
	s.Expect(revision.ErrOutdated, put.Mkdir(t.Context(), s.Handle, "/d"))
	s.Merge()
	s.ExpectContents(want)
	s.Collect(gc.Options{EmptyTrash: true})
	s.ExpectContents(want)
	s.BackUp("merged")

	s.RestoreBackup("second")
	s.Expect(revision.ErrOutdated, put.Mkdir(t.Context(), s.Handle, "/d"))
	s.LoseCatalog(rebuild.Options{}, nil)
	s.ExpectContents(want)
	s.ExpectEmptiable()
}

func TestAMergeCrashedAtManySteps(t *testing.T) {
	s := archivetest.NewChangeable(t)
	want := twoCatalogs(t, s)
	s.AsStage().EveryNthStep(t, 7, func(s *archivetest.Site, step int) bool {
		victim := &archivetest.Site{T: t, Dir: s.Dir}
		_, _ = rebuild.CatalogOn(t.Context(), victim.FaultyBackends(step, archivetest.FailingFrom(step)), rebuild.Options{Merge: true})
		s.Restart(0, nil)
		if _, err := gc.Collect(t.Context(), s.Handle, gc.Options{EmptyTrash: true, Unclaimed: true}); !errors.Is(err, revision.ErrOutdated) {
			s.ExpectContents(want) // the merge must have finished
		}
		s.Merge()
		s.ExpectContents(want)
		return victim.Machine.Steps() > step
	})
}

func TestAPutPausedAtEveryStepWhileAnotherCatalogIsRebuilt(t *testing.T) {
	archivetest.NewStage(t).EveryNthStep(t, 2, func(s *archivetest.Site, step int) bool {
		rebuilt := elsewhere(s)
		reached, err := s.Paused(step, archivetest.PutNew, func() {
			// A half-written stripe may make the rebuild report a loss.
			if _, err := rebuilt.Rebuild(rebuild.Options{}); !errors.Is(err, fault.Lost) {
				treetest.Must(t, err)
			}
		})
		rebuilt.Restart(0, nil)
		if data, _ := rebuilt.Cat("/new/sub/file"); err == nil && !bytes.Equal(data, s.Read("new/sub/file")) {
			t.Error("the put was acknowledged, and the catalog that is now in use lacks it")
		} else if err != nil && !errors.Is(err, revision.ErrOutdated) {
			t.Errorf("the put gave %v", err)
		}
		treetest.Must(t, rebuilt.Close())
		return reached
	})
}

func TestOneOfTwoCopiesGoesOn(t *testing.T) {
	s := archivetest.NewChangeable(t)
	twin := elsewhere(s)
	s.Offline(func() error { return os.CopyFS(twin.At("archive/catalog"), os.DirFS(s.At("archive/catalog"))) })
	twin.Restart(0, nil)
	defer twin.Close()
	var once sync.Once
	s.Shards.BeforeWrite = func() (err error) {
		once.Do(func() { err = put.Mkdir(t.Context(), twin.Handle, "/d") })
		return err
	}
	s.Expect(revision.ErrOutdated, archivetest.Err(s.TryPut(t.Context(), "new", put.Options{})))
	s.Expect(nil, put.Mkdir(t.Context(), twin.Handle, "/e"))
}

func TestAMergeLeavesInTheTreeWhatTheNewerCatalogHadThere(t *testing.T) {
	for name, later := range map[string]func(*archivetest.Site){
		"undeleted, and put into": func(s *archivetest.Site) {
			s.Expect(nil, s.TryUndelete("/src/d", edit.UndeleteOptions{}))
			s.Write("src/d/sub/new", 10)
			s.Put("src")
		},
		"moved from a name that is used again": func(s *archivetest.Site) {
			s.Rename("/src/a", "/src/moved")
			s.Write("a", 10)
			s.Expect(nil, archivetest.Err(put.Run(t.Context(), s.Handle, []string{s.At("a")}, "/src", put.Options{})))
		},
	} {
		t.Run(name, func(t *testing.T) {
			s := archivetest.NewChangeable(t)
			s.Remove("/src/d")
			s.BackUp("backup")
			later(s)
			s.Collect(gc.Options{})
			want := s.Contents()
			s.RestoreBackup("backup")
			s.Merge()
			s.Collect(gc.Options{EmptyTrash: true})
			s.ExpectContents(want)
		})
	}
}

func TestAMergeKeepsWhatWasPutInADirectoryThatThisCatalogHasDestroyed(t *testing.T) {
	s := archivetest.NewChangeable(t)
	s.Write("src/d/sub/old", 10)
	s.Put("src")
	s.Collect(gc.Options{EmptyTrash: true})
	s.Remove("/src/d")
	s.AsStage().EachStep(t, func(s *archivetest.Site, step int) bool {
		// The gc stops before its snapshot, so the rebuild brings the directory back under its old id.
		reached := s.CrashedAmong(step, func(op string) bool { return op == "apply" }, archivetest.EmptyTrash)
		s.Restart(0, nil)
		treetest.Must(t, os.RemoveAll(s.At("first")))
		s.BackUp("first")
		s.LoseCatalog(rebuild.Options{}, nil)
		if _, err := list.Stat(t.Context(), s.Handle, "/src/d"); err != nil {
			return false
		}
		want := s.Write("fresh", 10)
		s.Expect(nil, archivetest.Err(put.Run(t.Context(), s.Handle, []string{s.At("fresh")}, "/src/d/sub", put.Options{})))
		s.Expect(nil, snapshot.Take(t.Context(), s.Handle))
		s.RestoreBackup("first")
		s.Merge()
		s.Collect(gc.Options{EmptyTrash: true})
		if got, err := s.Cat("/src/d/sub/fresh"); err != nil || !bytes.Equal(got, want) {
			t.Errorf("after step %d the file has %d bytes: %v", step, len(got), err)
		}
		s.ExpectEmptiable()
		return reached
	})
}

func TestAMergeKeepsThisCatalogsMovesAndRemovals(t *testing.T) {
	s := archivetest.NewChangeable(t)
	for _, dir := range []string{"removed", "replaced", "moved"} {
		s.Write("links/"+dir+"/one", 10)
		treetest.Must(t, os.Link(s.At("links/"+dir+"/one"), s.At("links/"+dir+"/two")))
	}
	s.Put("links")
	s.Write("links/moved/more", 5) // this gives the directory a second recovery record
	s.Put("links")
	s.Remove("/links/removed")
	s.Rename("/src/a", "/links/replaced/one")
	s.Rename("/links/moved", "/moved")
	s.BackUp("backup")
	s.Put("new")
	want := s.Contents()
	s.RestoreBackup("backup")
	s.Merge()
	s.ExpectContents(want)
	s.Expect(fs.ErrNotExist, archivetest.Err(list.Stat(t.Context(), s.Handle, "/links/moved")))
}
