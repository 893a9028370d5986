package fta

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"sync"
	"testing"
	"time"

	"nlda/internal/base/fault"
	"nlda/internal/core/report"
	"nlda/internal/dev/treetest"
)

func (s *site) expectAbsent(path string) {
	s.t.Helper()
	s.expect(fs.ErrNotExist, failure(s.Stat(s.t.Context(), path)))
	if trash := s.trash(); len(trash) > 0 {
		s.t.Errorf("the trash has %+v", trash)
	}
}

func TestWhatWasDestroyedStaysSoAfterAPutIsKilledAtAnyStep(t *testing.T) {
	st := newStage(t)
	st.write("new/secret/file", 10)
	st.write("new/sub/a secret", 10)
	st.write("new/sub/wanted", 10_000)
	st.everyNthStep(t, 2, func(s *site, step int) bool {
		reached := s.crashed(step, putNew)
		s.put("new")
		s.remove("/new/secret", "/new/sub/a secret")
		s.rename("/new/sub/wanted", "/new/renamed")
		s.collect(CollectOptions{EmptyTrash: true})
		want := s.contents()
		s.loseCatalog(RebuildOptions{}, nil)
		s.expectContents(want)
		s.expectAbsent("/new/secret")
		return reached
	})
}

func TestAPutThatGCHasOvertakenIsEitherInARebuildOrSaysSo(t *testing.T) {
	pipe := func(ctx context.Context, s *site) error {
		return failure(s.PutStream(ctx, bytes.NewReader(treetest.Bytes("piped", 150_000)), "/piped", PutOptions{}))
	}
	newStage(t).everyNthStep(t, 2, func(s *site, step int) bool {
		reached, err := s.paused(step, pipe, func() { s.expect(nil, emptyTrash(t.Context(), s)) })
		if err != nil && fault.KindOf(err) != fault.KindOf(ErrUnavailable) {
			t.Errorf("the put gave %v", err)
		} else if err == nil {
			want := s.contents()
			s.loseCatalog(RebuildOptions{}, nil)
			s.expectContents(want)
		}
		return reached
	})
}

func TestGCWaitsForThePutOfWhatItIsToDestroy(t *testing.T) {
	s := quickSite(t, tiny, 4)
	s.write("src/secret", 10)
	s.put("src")
	// As if that put were still running.
	running, err := s.catalog.TakeWriterLease(t.Context(), s.records()[0].Writer, leaseTerm)
	must(t, err)
	s.remove("/src")
	c := s.newCollector(CollectOptions{EmptyTrash: true, Watch: s.watch()})
	defer c.close()
	c.alive[s.records()[0].Writer] = true
	if did, err := c.run(t.Context(), c.mostlyDead); err != nil || did.Destroyed != 0 || len(s.saw(report.EventWarning)) != 1 {
		t.Errorf("gc did %+v, %v, and said %v", did, err, s.events)
	}
	running.Release(true)
	s.expectEmptiable()
}

func TestWhatWasDestroyedStaysSoWhenALostDiskReturns(t *testing.T) {
	for _, way := range []string{"still named", "repaired", "all destroyed", "rebuilt meanwhile", "only down"} {
		for disk := range 4 {
			t.Run(fmt.Sprint(way, disk), func(t *testing.T) {
				s := quickSite(t, tiny, 4)
				id, path := []string{fmt.Sprint(disk)}, s.at(fmt.Sprintf("archive/disks/%03d", disk))
				for name, size := range map[string]int{"kept": 100, "secret": 100, "large": 100_000} {
					s.write(name, size)
					s.put(name)
				}
				must(t, s.Snapshot(t.Context()))
				s.offline(func() error { return os.Rename(path, s.at("away")) })
				if way != "only down" {
					s.expect(nil, failure(s.LoseDisks(t.Context(), id, LoseOptions{})))
				}
				if way == "repaired" || way == "only down" {
					s.expect(nil, failure(s.Repair(t.Context(), RepairOptions{All: true})))
				}
				if s.remove("/secret", "/large"); way == "all destroyed" {
					s.remove("/kept")
				}
				s.collect(CollectOptions{EmptyTrash: true})
				if way == "rebuilt meanwhile" {
					s.loseCatalog(RebuildOptions{Force: true}, nil)
				}
				if way != "all destroyed" { // for a later snapshot
					must(t, s.Mkdir(t.Context(), "/later"))
				}
				s.collect(CollectOptions{})
				want := s.contents()

				s.offline(func() error { return os.Rename(s.at("away"), path) })
				s.expect(nil, s.ReturnDisks(t.Context(), id))
				s.expectContents(want)
				s.loseCatalog(RebuildOptions{}, nil)
				s.expectContents(want)
				s.expectAbsent("/secret")
				s.expectEmptiable()
			})
		}
	}
}

// putAt stores a local file in the root, as a put that began at some time would.
func (s *site) putAt(began time.Time, local string) {
	s.t.Helper()
	ctx := s.t.Context()
	s.expect(nil, s.changing(ctx, false, func() error {
		return failure(s.Archive.put(ctx, PutOptions{}, func(ctx context.Context, p *putter) error {
			binary.BigEndian.PutUint64(p.version[:], uint64(began.UnixNano()))
			return p.walkSiblings(ctx, s.dir, "/", []string{local}, []string{local})
		}))
	}))
}

func TestTheLastContentsWinARebuildWhateverTheClocksSay(t *testing.T) {
	for name, between := range map[string]func(*site){
		"replaced":         func(*site) {},
		"removed":          func(s *site) { s.remove("/f") },
		"moved away":       func(s *site) { s.rename("/f", "/g") },
		"after a snapshot": func(s *site) { must(t, s.Snapshot(t.Context())); s.remove("/f") },
		"after its repack": func(s *site) {
			s.rotate()
			s.expect(nil, failure(s.Reseal(t.Context(), report.Watch{})))
			s.remove("/f")
		},
		"after one rebuild": func(s *site) { s.loseCatalog(RebuildOptions{}, nil); s.remove("/f") },
	} {
		s := quickSite(t, tiny, 4)
		s.write("f", 100)
		s.putAt(time.Now().AddDate(1, 0, 0), "f")
		between(s)
		last := s.write("f", 200)
		s.put("f")
		s.loseCatalog(RebuildOptions{}, nil)
		if got := s.contents()["/f"]; got != string(last) {
			t.Errorf("%s: it has %d bytes", name, len(got))
		}
	}
}

func TestAHardLinkOverALaterFileWinsARebuild(t *testing.T) {
	s := quickSite(t, tiny, 4)
	s.write("src/b", 200)
	s.putAt(time.Now().AddDate(1, 0, 0), "src")
	s.write("src/a", 100)
	must(t, errors.Join(os.Remove(s.at("src/b")), os.Link(s.at("src/a"), s.at("src/b"))))
	s.put("src")
	s.loseCatalog(RebuildOptions{}, nil)
	s.roundTrip()
}

func TestAPutThatWasRefusedDoesNotWinARebuild(t *testing.T) {
	s := quickSite(t, tiny, 4)
	s.write("f", 100)
	other := s.another(0, nil)
	defer other.Close()
	var once sync.Once
	s.shards.beforeWrite = func() (err error) {
		once.Do(func() {
			s.write("f", 200)
			other.putAt(time.Now().Add(-time.Hour), "f")
		})
		return err
	}
	s.expect(ErrUnavailable, failure(s.tryPut(t.Context(), "f", PutOptions{})))
	want := s.contents()
	s.loseCatalog(RebuildOptions{}, nil)
	s.expectContents(want)
}
