package rebuild_test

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
	"nlda/internal/catalog"
	"nlda/internal/core/handle"
	"nlda/internal/core/report"
	"nlda/internal/dev/archivetest"
	"nlda/internal/dev/treetest"
	"nlda/internal/ops/gc"
	"nlda/internal/ops/health"
	"nlda/internal/ops/keys"
	"nlda/internal/ops/list"
	"nlda/internal/ops/put"
	"nlda/internal/ops/rebuild"
	"nlda/internal/ops/snapshot"
)

func expectAbsent(s *archivetest.Site, path string) {
	s.T.Helper()
	s.Expect(fs.ErrNotExist, archivetest.Err(list.Stat(s.T.Context(), s.Handle, path)))
	if trash := s.Trash(); len(trash) > 0 {
		s.T.Errorf("the trash has %+v", trash)
	}
}

func TestWhatWasDestroyedStaysSoAfterAPutIsKilledAtAnyStep(t *testing.T) {
	st := archivetest.NewStage(t)
	st.Write("new/secret/file", 10)
	st.Write("new/sub/a secret", 10)
	st.Write("new/sub/wanted", 10_000)
	st.EveryNthStep(t, 2, func(s *archivetest.Site, step int) bool {
		reached := s.Crashed(step, archivetest.PutNew)
		s.Put("new")
		s.Remove("/new/secret", "/new/sub/a secret")
		s.Rename("/new/sub/wanted", "/new/renamed")
		s.Collect(gc.Options{EmptyTrash: true})
		want := s.Contents()
		s.LoseCatalog(rebuild.Options{}, nil)
		s.ExpectContents(want)
		expectAbsent(s, "/new/secret")
		return reached
	})
}

func TestAPutThatGCHasOvertakenIsEitherInARebuildOrSaysSo(t *testing.T) {
	pipe := func(ctx context.Context, s *archivetest.Site) error {
		return archivetest.Err(put.Stream(ctx, s.Handle, bytes.NewReader(treetest.Bytes("piped", 150_000)), "/piped", put.Options{}))
	}
	archivetest.NewStage(t).EveryNthStep(t, 2, func(s *archivetest.Site, step int) bool {
		reached, err := s.Paused(step, pipe, func() { s.Expect(nil, archivetest.EmptyTrash(t.Context(), s)) })
		if err != nil && fault.KindOf(err) != fault.KindOf(fault.Unavailable) {
			t.Errorf("the put gave %v", err)
		} else if err == nil {
			want := s.Contents()
			s.LoseCatalog(rebuild.Options{}, nil)
			s.ExpectContents(want)
		}
		return reached
	})
}

func TestWhatWasDestroyedStaysSoWhenALostDiskReturns(t *testing.T) {
	for _, way := range []string{"still named", "repaired", "all destroyed", "rebuilt meanwhile", "only down"} {
		for disk := range 4 {
			t.Run(fmt.Sprint(way, disk), func(t *testing.T) {
				s := archivetest.NewQuick(t, archivetest.Tiny, 4)
				id, path := []string{fmt.Sprint(disk)}, s.At(fmt.Sprintf("archive/disks/%03d", disk))
				for name, size := range map[string]int{"kept": 100, "secret": 100, "large": 100_000} {
					s.Write(name, size)
					s.Put(name)
				}
				treetest.Must(t, snapshot.Take(t.Context(), s.Handle))
				s.Offline(func() error { return os.Rename(path, s.At("away")) })
				if way != "only down" {
					s.Expect(nil, archivetest.Err(health.LoseDisks(t.Context(), s.Handle, id, health.LoseOptions{})))
				}
				if way == "repaired" || way == "only down" {
					s.Expect(nil, archivetest.Err(health.Repair(t.Context(), s.Handle, health.RepairOptions{All: true})))
				}
				if s.Remove("/secret", "/large"); way == "all destroyed" {
					s.Remove("/kept")
				}
				s.Collect(gc.Options{EmptyTrash: true})
				if way == "rebuilt meanwhile" {
					s.LoseCatalog(rebuild.Options{Force: true}, nil)
				}
				if way != "all destroyed" { // this change causes a later snapshot
					treetest.Must(t, put.Mkdir(t.Context(), s.Handle, "/later"))
				}
				s.Collect(gc.Options{})
				want := s.Contents()

				s.Offline(func() error { return os.Rename(s.At("away"), path) })
				s.Expect(nil, health.ReturnDisks(t.Context(), s.Handle, id))
				s.ExpectContents(want)
				s.LoseCatalog(rebuild.Options{}, nil)
				s.ExpectContents(want)
				expectAbsent(s, "/secret")
				s.ExpectEmptiable()
			})
		}
	}
}

// wrongClock is an archive on a mover whose clock reads some other time when a put begins.
type wrongClock struct {
	*handle.Handle
	reads time.Time
}

func (w wrongClock) FirstVersion() catalog.Version {
	v := w.Handle.FirstVersion()
	binary.BigEndian.PutUint64(v[:], uint64(w.reads.UnixNano()))
	return v
}

// putAt stores a local file in the root, as if the put had begun at the given time.
func putAt(s *archivetest.Site, began time.Time, local string) {
	s.T.Helper()
	s.Expect(nil, archivetest.Err(put.Run(s.T.Context(), wrongClock{s.Handle, began}, []string{s.At(local)}, "/", put.Options{})))
}

func TestTheLastContentsWinARebuildWhateverTheClocksSay(t *testing.T) {
	for name, between := range map[string]func(*archivetest.Site){
		"replaced":         func(*archivetest.Site) {},
		"removed":          func(s *archivetest.Site) { s.Remove("/f") },
		"moved away":       func(s *archivetest.Site) { s.Rename("/f", "/g") },
		"after a snapshot": func(s *archivetest.Site) { treetest.Must(t, snapshot.Take(t.Context(), s.Handle)); s.Remove("/f") },
		"after its repack": func(s *archivetest.Site) {
			s.Rotate()
			s.Expect(nil, archivetest.Err(keys.Reseal(t.Context(), s.Handle, report.Watch{})))
			s.Remove("/f")
		},
		"after one rebuild": func(s *archivetest.Site) { s.LoseCatalog(rebuild.Options{}, nil); s.Remove("/f") },
	} {
		s := archivetest.NewQuick(t, archivetest.Tiny, 4)
		s.Write("f", 100)
		putAt(s, time.Now().AddDate(1, 0, 0), "f")
		between(s)
		last := s.Write("f", 200)
		s.Put("f")
		s.LoseCatalog(rebuild.Options{}, nil)
		if got := s.Contents()["/f"]; got != string(last) {
			t.Errorf("%s: it has %d bytes", name, len(got))
		}
	}
}

func TestAHardLinkOverALaterFileWinsARebuild(t *testing.T) {
	s := archivetest.NewQuick(t, archivetest.Tiny, 4)
	s.Write("src/b", 200)
	putAt(s, time.Now().AddDate(1, 0, 0), "src")
	s.Write("src/a", 100)
	treetest.Must(t, errors.Join(os.Remove(s.At("src/b")), os.Link(s.At("src/a"), s.At("src/b"))))
	s.Put("src")
	s.LoseCatalog(rebuild.Options{}, nil)
	s.RoundTrip()
}

func TestAPutThatWasRefusedDoesNotWinARebuild(t *testing.T) {
	s := archivetest.NewQuick(t, archivetest.Tiny, 4)
	s.Write("f", 100)
	other := s.Another(0, nil)
	defer other.Close()
	var once sync.Once
	s.Shards.BeforeWrite = func() (err error) {
		once.Do(func() {
			s.Write("f", 200)
			putAt(other, time.Now().Add(-time.Hour), "f")
		})
		return err
	}
	s.Expect(fault.Unavailable, archivetest.Err(s.TryPut(t.Context(), "f", put.Options{})))
	want := s.Contents()
	s.LoseCatalog(rebuild.Options{}, nil)
	s.ExpectContents(want)
}
