package fta

import (
	"errors"
	"maps"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"nlda/internal/catalog"
	"nlda/internal/core/report"
	"nlda/internal/dev/treetest"
	"nlda/internal/host/config"
)

// loseCatalog destroys the catalog, and rebuilds it.
func (s *site) loseCatalog(opts RebuildOptions, want error) RebuildSummary {
	s.t.Helper()
	must(s.t, errors.Join(s.Close(), os.RemoveAll(s.at("archive/catalog"))))
	s.Archive, opts.Watch = nil, s.watch()
	summary, err := RebuildCatalog(s.t.Context(), s.at("archive"), opts)
	s.restart(0, nil)
	s.expect(want, err)
	return summary
}

func TestRebuildWithMShardsGone(t *testing.T) {
	s := newSite(t, small, 6)
	treetest.Tricky(t, s.at("src"))
	s.write("src/large", 1_700_000)
	s.put("src")
	s.write("src/large", 1_600_000)
	s.put("src")
	before := s.status()
	must(t, errors.Join(os.RemoveAll(s.at("archive/disks/001")), os.RemoveAll(s.at("archive/disks/004"))))
	if did := s.loseCatalog(RebuildOptions{}, nil); did.Files != before.Files || did.Dirs != before.Dirs || did.Stripes != before.Stripes {
		t.Errorf("it found %+v of %+v", did, before)
	}
	s.roundTrip()
	if trash := s.trash(); len(trash) != 1 || trash[0].Size != 1_700_000 || s.put("src").Files != 0 {
		t.Errorf("the trash has %+v", trash)
	}
	_, err := RebuildCatalog(t.Context(), s.at("archive"), RebuildOptions{})
	s.expect(ErrInvalid, err)
}

func TestASnapshotCarriesMovesAndRemovals(t *testing.T) {
	s := newSite(t, tiny, 4)
	for _, name := range []string{"a/one", "a/two", "b/three", "b/four"} {
		s.write("src/"+name, 20_000)
	}
	s.put("src")
	s.rename("/src/a", "/moved")
	s.remove("/src/b/three")
	s.collect(CollectOptions{EmptyTrash: true})
	s.remove("/moved/two")
	_, err := s.SetTerms(t.Context(), "/moved", func(t *Terms) { t.Files = 9 })
	must(t, errors.Join(err, s.Snapshot(t.Context())))
	stripes := len(s.records())
	if must(t, s.Snapshot(t.Context())); len(s.records()) != stripes {
		t.Error("a snapshot was taken though nothing had changed")
	}

	// After the snapshot: a new version, a new directory where the moved one was, and a move that it cannot know of.
	s.write("src/b/four", 100)
	must(t, errors.Join(os.Remove(s.at("src/b/three")), os.Remove(s.at("src/a/two"))))
	s.put("src")
	want := s.contents()
	s.rename("/moved", "/unknown")
	for range 2 {
		if did := s.loseCatalog(RebuildOptions{}, nil); did.Snapshot.IsZero() {
			t.Errorf("it found %+v", did)
		}
		s.expectContents(want)
		if info, err := s.Stat(t.Context(), "/moved"); err != nil || info.Terms.Files != 9 || len(s.trash()) != 2 {
			t.Errorf("the terms are %+v, %v, and the trash has %+v", info.Terms, err, s.trash())
		}
		s.collect(CollectOptions{})
	}
	s.expectEmptiable()
}

func TestRebuildNamesWhatItCannotFind(t *testing.T) {
	t.Run("with its records", func(t *testing.T) { rebuildWithout(t, 0, 1) })
	t.Run("without", func(t *testing.T) { rebuildWithout(t, 1, 2) })
}

func TestAnIncompleteVersionDoesNotPushAWholeOneOut(t *testing.T) {
	s := newSite(t, tiny, 4)
	data := s.write("f", 100)
	s.put("f")
	first := s.records()[0]
	s.write("f", 40_000)
	s.put("f")
	s.harm("missing", slices.DeleteFunc(s.records(), func(r *catalog.Stripe) bool { return r.ID == first.ID })[0], 3, 0, 1)
	did := s.loseCatalog(RebuildOptions{}, ErrLost)
	if got, err := s.cat("/f"); err != nil || string(got) != string(data) || did.Incomplete != 1 || len(s.trash()) != 1 {
		t.Errorf("it found %+v, and the file has %d bytes, %v", did, len(got), err)
	}
}

func rebuildWithout(t *testing.T, shards ...int) {
	s := newSite(t, tiny, 4)
	data := s.write("src/large", 200_000)
	s.write("src/small", 100)
	s.put("src")
	n, err := s.resolver().resolve(t.Context(), "/src/large")
	must(t, err)
	var middle *catalog.Piece
	for piece, err := range s.catalog.Pieces(t.Context(), n.entry, 100_000) {
		must(t, err)
		middle = piece
		break
	}
	record, err := s.catalog.Stripe(t.Context(), middle.Stripe)
	must(t, err)
	s.harm("missing", record, 3, shards...)
	if did := s.loseCatalog(RebuildOptions{}, ErrLost); did.Unreadable != 1 || did.Incomplete != 1 || !slices.Equal(s.saw(report.EventFailed), []string{"large"}) {
		t.Errorf("it found %+v, and said %v", did, s.events)
	}
	s.collect(CollectOptions{EmptyTrash: true})
	var tail strings.Builder
	_, err = s.Cat(t.Context(), &tail, []string{"/src/large"}, CatOptions{Offset: middle.End})
	if _, whole := s.cat("/src/large"); err != nil || tail.String() != string(data[middle.End:]) || !errors.Is(whole, ErrLost) {
		t.Errorf("the rest of the file gives %v, and all of it %v", err, whole)
	}
}

func TestRebuildWaitsForDisksThatAreDown(t *testing.T) {
	s := newSite(t, tiny, 4)
	s.write("src/f", 100_000)
	s.put("src")
	must(t, errors.Join(s.Close(), os.RemoveAll(s.at("archive/catalog")), os.Rename(s.at("archive/disks/000"), s.at("0")), os.Rename(s.at("archive/disks/001"), s.at("1"))))
	_, err := RebuildCatalog(t.Context(), s.at("archive"), RebuildOptions{})
	_, openErr := Open(t.Context(), s.at("archive"))
	s.expect(ErrUnavailable, err)
	s.expect(ErrUnavailable, openErr)
	must(t, errors.Join(os.Rename(s.at("0"), s.at("archive/disks/000")), os.Rename(s.at("1"), s.at("archive/disks/001"))))
	_, err = RebuildCatalog(t.Context(), s.at("archive"), RebuildOptions{})
	must(t, err)
	s.Archive = nil
	s.restart(0, nil)
	s.expectWhole()
}

func TestRebuildCanBeForced(t *testing.T) {
	s := newSite(t, tiny, 4)
	s.write("f", 40_000)
	s.put("f")
	must(t, errors.Join(os.RemoveAll(s.at("archive/disks/000")), os.RemoveAll(s.at("archive/disks/001"))))
	if did := s.loseCatalog(RebuildOptions{Force: true}, ErrLost); did.Unreadable != 1 {
		t.Errorf("it found %+v", did)
	}
}

func TestRebuildCrashedAtEveryStep(t *testing.T) {
	st := newStage(t)
	st.eachStep(t, func(s *site, step int) bool {
		must(t, s.Snapshot(t.Context()))
		s.put("new")
		want := s.contents()
		must(t, errors.Join(s.Close(), os.RemoveAll(s.at("archive/catalog"))))
		s.Archive = nil
		_, err := rebuild(t.Context(), s.faultyStores(step, failingFrom(step)), RebuildOptions{})
		reached := s.machine.Steps() > step
		if err != nil {
			if _, err := RebuildCatalog(t.Context(), s.at("archive"), RebuildOptions{}); !errors.Is(err, ErrInvalid) { // unless it had finished
				must(t, err)
			}
		}
		s.restart(0, nil)
		if got := s.contents(); !maps.Equal(got, want) || len(s.trash()) != 1 {
			t.Errorf("there are %d files, and in the trash %+v", len(got), s.trash())
		}
		return reached
	})
}

func TestKeys(t *testing.T) {
	s := newSite(t, tiny, 4)
	s.write("src/old", 60_000)
	s.put("src")
	early := s.another(0, nil) // which has to pick up the new key by itself
	defer early.Close()
	first := s.stripes.Ring.Current().String()
	s.expect(ErrInvalid, s.RetireKey(t.Context(), first, KeyOptions{}))
	s.rotate()
	s.write("src/new", 60_000)
	s.put("src")
	early.roundTrip()
	if keys, err := s.Keys(t.Context()); err != nil || len(keys) != 2 || keys[0].Stripes != 3 || !keys[1].Current || keys[1].Stripes != 3 {
		t.Fatalf("the keys are %+v, %v", keys, err)
	}
	if err := s.RetireKey(t.Context(), first, KeyOptions{}); err == nil || !strings.Contains(err.Error(), "still seals 3 stripes") {
		t.Fatalf("retiring a key in use: %v", err)
	}

	// From here on the keyring is behind commands.
	text := strings.Replace(string(s.read("archive/fta.toml")), `keyring = "keyring"`, `keyring_command = "cat vault"`+"\n"+`keyring_write_command = "cat >vault"`, 1)
	treetest.Write(t, s.at("archive/"+config.FileName), []byte(text))
	must(t, os.Rename(s.at("archive/keyring"), s.at("archive/vault")))
	s.restart(0, nil)
	_, err := s.catalog.LockKeyring(t.Context(), false) // as by a rotation that is slow, or dead
	must(t, err)
	_, err = s.RotateKey(t.Context(), KeyOptions{})
	s.expect(ErrUnavailable, err)
	_, err = s.RotateKey(t.Context(), KeyOptions{Force: true})
	must(t, err)
	s.restart(0, nil)
	must(t, resealAndRetire(t.Context(), s))
	if strings.Contains(string(s.read("archive/vault")), first) {
		t.Error("the retired key is still in the keyring")
	}
	s.loseCatalog(RebuildOptions{}, nil)
	s.roundTrip()
}

func TestRebuiltTrashStartsItsTimeAgain(t *testing.T) {
	s := newSite(t, tiny, 4)
	s.write("src/f", 100)
	s.put("src")
	s.remove("/src/f")
	must(t, s.Snapshot(t.Context()))
	want, began := s.contents(), time.Now()
	s.loseCatalog(RebuildOptions{}, nil)
	if trash := s.trash(); len(trash) != 1 || trash[0].Removed.Before(began) || len(s.saw(report.EventWarning)) != 1 {
		t.Errorf("the trash has %+v, and the rebuild said %v", trash, s.events)
	}
	s.expectContents(want)
}

func TestALinkStoredAfterTheSnapshotComesBack(t *testing.T) {
	s := newSite(t, tiny, 4)
	s.write("src/a/f", 100)
	s.write("src/b/other", 1)
	must(t, os.Link(s.at("src/a/f"), s.at("src/b/f")))
	s.put("src")
	s.remove("/src/b/f")
	s.collect(CollectOptions{EmptyTrash: true})
	s.put("src")
	s.loseCatalog(RebuildOptions{}, nil)
	s.roundTrip()
}

func TestDisksThatCouldHideAStripeStopARebuild(t *testing.T) {
	s := newSite(t, tiny, 4)
	must(t, s.Mkdir(t.Context(), "/d"))
	for _, shard := range s.records()[0].Shards {
		must(t, os.RemoveAll(s.at("archive/disks/"+string(shard.Disk))))
	}
	must(t, os.RemoveAll(s.at("archive/catalog")))
	_, err := RebuildCatalog(t.Context(), s.at("archive"), RebuildOptions{})
	s.expect(ErrUnavailable, err)
}
