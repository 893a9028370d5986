package fta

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

	"nlda/internal/core/report"
	"nlda/internal/dev/treetest"
	"nlda/internal/store"
	"nlda/stripe"
)

// offline runs do while the archive is closed.
func (s *site) offline(do func() error) {
	s.t.Helper()
	must(s.t, errors.Join(s.Close(), do()))
	s.Archive = nil
	s.restart(0, nil)
}

func (s *site) backUp(name string) {
	s.offline(func() error { return os.CopyFS(s.at(name), os.DirFS(s.at("archive/catalog"))) })
}

func (s *site) restoreBackup(name string) {
	s.offline(func() error {
		return errors.Join(os.RemoveAll(s.at("archive/catalog")), os.CopyFS(s.at("archive/catalog"), os.DirFS(s.at(name))))
	})
}

// forgetNotes leaves the disks as release 1 would have.
func (s *site) forgetNotes() {
	notes, err := filepath.Glob(s.at("archive/disks/*/note.*"))
	must(s.t, err)
	for _, note := range notes {
		must(s.t, os.Remove(note))
	}
}

func (s *site) merge() {
	s.t.Helper()
	_, err := RebuildCatalog(s.t.Context(), s.at("archive"), RebuildOptions{Watch: s.watch(), Merge: true})
	s.expect(nil, err)
	s.restart(0, nil)
}

// elsewhere returns a site that has the same disks and keyring, and no catalog yet.
func (s *site) elsewhere() *site {
	other := &site{t: s.t, dir: treetest.TempDir(s.t)}
	treetest.Write(s.t, other.at("archive/fta.toml"), s.read("archive/fta.toml"))
	must(s.t, errors.Join(os.Symlink(s.at("archive/disks"), other.at("archive/disks")), os.Symlink(s.at("archive/keyring"), other.at("archive/keyring"))))
	return other
}

func quickSite(t *testing.T, g stripe.Geometry, disks int) *site {
	s := &site{t: t, dir: quickDir(t)}
	_, err := Init(t.Context(), InitOptions{Dir: s.at("archive"), Disks: disks, Geometry: g})
	must(t, err)
	s.restart(0, nil)
	t.Cleanup(func() { must(t, s.Close()) })
	return s
}

func failure[T any](_ T, err error) error { return err }

// everyChange has a call for each way of changing an archive that has /src/a, /src/d/b and, in the trash, /src/gone.
var everyChange = map[string]action{
	"put": func(ctx context.Context, s *site) error { return failure(s.tryPut(ctx, "new", PutOptions{})) },
	"pipe": func(ctx context.Context, s *site) error {
		return failure(s.PutStream(ctx, strings.NewReader("piped"), "/piped", PutOptions{}))
	},
	"mkdir": func(ctx context.Context, s *site) error { return s.Mkdir(ctx, "/made") },
	"mv":    func(ctx context.Context, s *site) error { return s.tryRename(ctx, "/src/a", "/src/moved") },
	"rm": func(ctx context.Context, s *site) error {
		return failure(s.Remove(ctx, []string{"/src/a"}, RemoveOptions{}))
	},
	"undelete": func(_ context.Context, s *site) error { return s.tryUndelete("/src/gone", UndeleteOptions{}) },
	"chmod": func(ctx context.Context, s *site) error {
		return failure(s.Chmod(ctx, "600", []string{"/src/a"}, ChangeOptions{}))
	},
	"chown": func(ctx context.Context, s *site) error {
		return failure(s.Chown(ctx, Owner{UID: new(uint32(7))}, []string{"/src/a"}, ChangeOptions{}))
	},
	"quota": func(ctx context.Context, s *site) error {
		return failure(s.SetTerms(ctx, "/src", func(t *Terms) { t.Files = 99 }))
	},
	"gc":       emptyTrash,
	"snapshot": func(ctx context.Context, s *site) error { return s.Snapshot(ctx) },
	"drain": func(ctx context.Context, s *site) error {
		return failure(s.DrainDisks(ctx, []string{"0", "1"}, DrainOptions{}))
	},
	"lost": func(ctx context.Context, s *site) error {
		return failure(s.LoseDisks(ctx, []string{"2"}, LoseOptions{}))
	},
	"return": func(ctx context.Context, s *site) error { return s.ReturnDisks(ctx, []string{"2"}) },
	"rotate": func(ctx context.Context, s *site) error { return failure(s.RotateKey(ctx, KeyOptions{})) },
	"reseal": func(ctx context.Context, s *site) error { return failure(s.Reseal(ctx, report.Watch{})) },
}

func changeableSite(t *testing.T) *site {
	s := quickSite(t, tiny, 6)
	for _, name := range []string{"src/a", "src/d/b", "src/gone", "new/c"} {
		s.write(name, 60_000)
	}
	s.put("src")
	s.remove("/src/gone")
	return s
}

func TestACatalogWithoutAnAcknowledgedChangeIsNoticedAndMerged(t *testing.T) {
	t.Parallel()
	for name, change := range everyChange {
		t.Run(name, func(t *testing.T) {
			s := changeableSite(t)
			s.backUp("backup")
			s.expect(nil, change(t.Context(), s))
			want := s.contents()
			s.restoreBackup("backup")

			checked, err := s.Check(t.Context(), report.Watch{})
			probe, probeErr := s.Probe(t.Context())
			if s.expect(ErrOutdated, err); checked.Problems != 1 || probeErr != nil || probe.Outdated == nil || !strings.Contains(s.status().Outdated, "--merge") {
				t.Errorf("the check finds %+v, and the probe %v, %v", checked, probe.Outdated, probeErr)
			}
			s.merge()
			got := s.contents()
			for path, data := range want { // names are as the old catalog had them, but no contents are lost
				if got[path] != data && !slices.Contains([]string{"/src/moved", "/src/gone"}, path) {
					t.Errorf("%s has %d bytes", path, len(got[path]))
				}
			}
			s.expectEmptiable()
		})
	}
}

func TestAnOutdatedCatalogRefusesAllThatCouldDoHarm(t *testing.T) {
	s := changeableSite(t)
	s.backUp("backup")
	s.put("new")
	s.restoreBackup("backup")
	s.harm("missing", s.records()[0], 0, 0)
	before, keyring := s.files("archive/disks"), s.read("archive/keyring")
	harmful := maps.Clone(everyChange)
	maps.Copy(harmful, map[string]action{
		"repair": func(ctx context.Context, s *site) error { return failure(s.Repair(ctx, RepairOptions{All: true})) },
		"scrub":  func(ctx context.Context, s *site) error { return failure(s.Scrub(ctx, ScrubOptions{})) },
		"mend":   func(ctx context.Context, s *site) error { return failure(s.MendCatalog(ctx, report.Watch{})) },
		"add":    func(ctx context.Context, s *site) error { return failure(s.AddDisks(ctx, AddOptions{})) },
		"retire": func(ctx context.Context, s *site) error {
			return s.RetireKey(ctx, s.stripes.Ring.Current().String(), KeyOptions{})
		},
		"verify --against": func(ctx context.Context, s *site) error {
			return failure(s.Verify(ctx, []string{"/src/d"}, VerifyOptions{Against: s.at("src/d")}))
		},
	})
	for name, call := range harmful {
		if err := call(t.Context(), s); !errors.Is(err, ErrOutdated) {
			t.Errorf("%s gives %v", name, err)
		}
	}
	if did := s.get("/src", "out", GetOptions{}); did.Files != 2 || did.Warnings != 1 {
		t.Errorf("a get did %+v, and said %v", did, s.events)
	}
	if !slices.Equal(before, s.files("archive/disks")) || !bytes.Equal(keyring, s.read("archive/keyring")) || len(s.trash()) != 1 {
		t.Error("something has changed")
	}
}

func TestReadingDoesNotOutdateABackup(t *testing.T) {
	s := changeableSite(t)
	s.backUp("backup")
	s.contents()
	s.collect(CollectOptions{DryRun: true})
	s.expect(nil, errors.Join(failure(s.Repair(t.Context(), RepairOptions{})), failure(s.Scrub(t.Context(), ScrubOptions{})), failure(s.Probe(t.Context()))))
	s.restoreBackup("backup")
	s.put("new")
}

func TestTheTieOutlastsTheDisksThatEverydayCommandsTell(t *testing.T) {
	s := quickSite(t, tiny, 12)
	s.backUp("backup")
	s.collect(CollectOptions{})
	for disk := range 8 {
		must(t, os.RemoveAll(s.at(fmt.Sprintf("archive/disks/%03d", disk))))
	}
	s.restoreBackup("backup")
	s.expect(ErrOutdated, s.Mkdir(t.Context(), "/d"))
}

// Release 1 leaves no notes, so here only the shards show that the catalog is old.
func TestGCSeesTheCopyThatIsToStay(t *testing.T) {
	s := changeableSite(t)
	s.addDisks(AddOptions{Count: 4})
	s.backUp("backup")
	want := s.contents()
	s.expect(nil, failure(s.DrainDisks(t.Context(), []string{"0", "1", "2", "3"}, DrainOptions{})))
	s.restoreBackup("backup")
	s.forgetNotes()
	if did := s.collect(CollectOptions{Unclaimed: true}); did.FreedShards != 0 || len(s.saw(report.EventWarning)) != 1 {
		t.Fatalf("gc did %+v, and said %v", did, s.events)
	}
	s.expect(nil, failure(s.MendCatalog(t.Context(), s.watch())))
	s.expectContents(want)
}

func TestShardsThatHoldFilesAreNeverUnclaimed(t *testing.T) {
	s := changeableSite(t)
	s.backUp("backup")
	s.put("new")
	want := s.contents()
	s.restoreBackup("backup")
	s.forgetNotes()
	stored := s.shardBytes()
	collected, err := s.Collect(t.Context(), CollectOptions{EmptyTrash: true, Unclaimed: true})
	s.expect(ErrOutdated, err)
	checked, err := s.Check(t.Context(), report.Watch{})
	if s.expect(ErrOutdated, err); collected.UnclaimedBytes+checked.UnclaimedBytes != 0 || s.shardBytes() != stored {
		t.Errorf("gc did %+v, and the check found %+v", collected, checked)
	}

	// With disks away they cannot be read, which does not make them garbage either.
	for _, move := range [][2]string{{"archive/disks/00%d", "away%d"}, {"away%d", "archive/disks/00%d"}} {
		s.offline(func() (err error) {
			for disk := range 5 {
				err = errors.Join(err, os.Rename(s.at(fmt.Sprintf(move[0], disk)), s.at(fmt.Sprintf(move[1], disk))))
			}
			return err
		})
		if did, _ := s.Collect(t.Context(), CollectOptions{Unclaimed: true}); did.FreedShards != 0 {
			t.Errorf("gc did %+v", did)
		}
	}
	s.expect(nil, failure(s.MendCatalog(t.Context(), s.watch())))
	s.expectContents(want)

	probe := store.ShardName{Stripe: stripe.NewID()}
	s.expect(nil, failure(s.stripes.Shards.Write(t.Context(), "000", probe, make([]byte, 5000))))
	if did := s.collect(CollectOptions{}); did.UnclaimedBytes != 5000 || s.collect(CollectOptions{Unclaimed: true}).FreedBytes != 5000 {
		t.Errorf("with a shard that holds nothing, gc did %+v", did)
	}
}

// twoCatalogs leaves a catalog in place that has a move which no snapshot has. Another, rebuilt while it was away, has since
// stored, replaced, destroyed and repacked files.
func twoCatalogs(t *testing.T, s *site) (want map[string]string) {
	s.write("src/d/small", 300)
	s.write("src/junk", 40_000)
	s.put("src")
	s.collect(CollectOptions{EmptyTrash: true})
	s.write("late/x", 100)
	s.put("late")
	s.rename("/src/d", "/src/renamed")
	s.backUp("first")
	want = s.contents()

	s.loseCatalog(RebuildOptions{}, nil)
	want["/new/c"], want["/late/y"], want["/src/a"] = string(s.read("new/c")), string(s.write("late/y", 50)), string(s.write("a", 70_000))
	s.put("new")
	s.put("late")
	s.expect(nil, failure(s.Put(t.Context(), []string{s.at("a")}, "/src", PutOptions{})))
	s.remove("/src/junk", "/src/gone")
	delete(want, "/src/junk")
	delete(want, "/src/gone")
	if did := s.collect(CollectOptions{EmptyTrash: true}); did.Repacked == 0 {
		t.Fatalf("gc did %+v", did)
	}
	s.backUp("second")
	s.restoreBackup("first")
	return want
}

func TestTwoCatalogsAreMerged(t *testing.T) {
	s := changeableSite(t)
	want := twoCatalogs(t, s)
	s.expect(ErrOutdated, s.Mkdir(t.Context(), "/d"))
	s.merge()
	s.expectContents(want)
	s.collect(CollectOptions{EmptyTrash: true})
	s.expectContents(want)
	s.backUp("merged")

	s.restoreBackup("second")
	s.expect(ErrOutdated, s.Mkdir(t.Context(), "/d"))
	s.loseCatalog(RebuildOptions{}, nil)
	s.expectContents(want)
	s.expectEmptiable()
}

func TestAMergeCrashedAtManySteps(t *testing.T) {
	s := changeableSite(t)
	want := twoCatalogs(t, s)
	s.stage().everyNthStep(t, 7, func(s *site, step int) bool {
		victim := &site{t: t, dir: s.dir}
		_, _ = merge(t.Context(), victim.faultyStores(step, failingFrom(step)), RebuildOptions{})
		s.restart(0, nil)
		if _, err := s.Collect(t.Context(), CollectOptions{EmptyTrash: true, Unclaimed: true}); !errors.Is(err, ErrOutdated) {
			s.expectContents(want) // so the merge has ended
		}
		s.merge()
		s.expectContents(want)
		return victim.machine.Steps() > step
	})
}

func TestAPutPausedAtEveryStepWhileAnotherCatalogIsRebuilt(t *testing.T) {
	newStage(t).everyNthStep(t, 2, func(s *site, step int) bool {
		rebuilt := s.elsewhere()
		reached, err := s.paused(step, putNew, func() {
			if _, err := RebuildCatalog(t.Context(), rebuilt.at("archive"), RebuildOptions{}); !errors.Is(err, ErrLost) { // for a stripe half written
				must(t, err)
			}
		})
		rebuilt.restart(0, nil)
		if data, _ := rebuilt.cat("/new/sub/file"); err == nil && !bytes.Equal(data, s.read("new/sub/file")) {
			t.Error("the put was acknowledged, and the catalog that is now in use lacks it")
		} else if err != nil && !errors.Is(err, ErrOutdated) {
			t.Errorf("the put gave %v", err)
		}
		must(t, rebuilt.Close())
		return reached
	})
}

func TestOneOfTwoCopiesGoesOn(t *testing.T) {
	s := changeableSite(t)
	twin := s.elsewhere()
	s.offline(func() error { return os.CopyFS(twin.at("archive/catalog"), os.DirFS(s.at("archive/catalog"))) })
	twin.restart(0, nil)
	defer twin.Close()
	var once sync.Once
	s.shards.beforeWrite = func() (err error) {
		once.Do(func() { err = twin.Mkdir(t.Context(), "/d") })
		return err
	}
	s.expect(ErrOutdated, failure(s.tryPut(t.Context(), "new", PutOptions{})))
	s.expect(nil, twin.Mkdir(t.Context(), "/e"))
}

func TestAMergeLeavesInTheTreeWhatTheNewerCatalogHadThere(t *testing.T) {
	for name, later := range map[string]func(*site){
		"undeleted, and put into": func(s *site) {
			s.expect(nil, s.tryUndelete("/src/d", UndeleteOptions{}))
			s.write("src/d/sub/new", 10)
			s.put("src")
		},
		"moved from a name that is used again": func(s *site) {
			s.rename("/src/a", "/src/moved")
			s.write("a", 10)
			s.expect(nil, failure(s.Put(t.Context(), []string{s.at("a")}, "/src", PutOptions{})))
		},
	} {
		t.Run(name, func(t *testing.T) {
			s := changeableSite(t)
			s.remove("/src/d")
			s.backUp("backup")
			later(s)
			s.collect(CollectOptions{})
			want := s.contents()
			s.restoreBackup("backup")
			s.merge()
			s.collect(CollectOptions{EmptyTrash: true})
			s.expectContents(want)
		})
	}
}

func TestAMergeKeepsThisCatalogsMovesAndRemovals(t *testing.T) {
	s := changeableSite(t)
	for _, dir := range []string{"removed", "replaced", "moved"} {
		s.write("links/"+dir+"/one", 10)
		must(t, os.Link(s.at("links/"+dir+"/one"), s.at("links/"+dir+"/two")))
	}
	s.put("links")
	s.write("links/moved/more", 5) // which gives its directory a second record
	s.put("links")
	s.remove("/links/removed")
	s.rename("/src/a", "/links/replaced/one")
	s.rename("/links/moved", "/moved")
	s.backUp("backup")
	s.put("new")
	want := s.contents()
	s.restoreBackup("backup")
	s.merge()
	s.expectContents(want)
	s.expect(fs.ErrNotExist, failure(s.Stat(t.Context(), "/links/moved")))
}
