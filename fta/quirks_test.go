package fta

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"nlda/internal/catalog"
	"nlda/internal/core/report"
	"nlda/internal/dev/quirkfs"
	"nlda/internal/dev/treetest"
	"nlda/internal/stripes/stripeio"
)

// mount shows the directory back at pfs.
func (s *site) mount(quirks quirkfs.Quirks) *quirkfs.FS {
	return quirkfs.Mount(s.t, s.at("back"), s.at("pfs"), quirks)
}

// sparse makes a file that is a hole but for some random bytes at each offset.
func (s *site) sparse(name string, size int64, length int, offsets ...int64) {
	s.t.Helper()
	treetest.Write(s.t, s.at(name), nil)
	must(s.t, os.Truncate(s.at(name), size))
	for _, offset := range offsets {
		s.overwrite(name, offset, treetest.Bytes(name, length))
	}
}

func (s *site) overwrite(name string, offset int64, data []byte) {
	s.t.Helper()
	f, err := os.OpenFile(s.at(name), os.O_WRONLY, 0)
	must(s.t, err)
	_, err = f.WriteAt(data, offset)
	must(s.t, errors.Join(err, f.Sync(), f.Close()))
}

// holds checks that an archived file has the contents of a local one.
func (s *site) holds(path, local string) {
	s.t.Helper()
	if got, err := s.cat(path); err != nil || !bytes.Equal(got, s.read(local)) {
		s.t.Errorf("%s does not hold %s: %v", path, local, err)
	}
}

func (s *site) dataSize(path string) int64 {
	s.t.Helper()
	info, err := s.Stat(s.t.Context(), path)
	must(s.t, err)
	return info.DataSize
}

func TestFalseHolesAreRead(t *testing.T) {
	for name, quirks := range map[string]quirkfs.Quirks{"with blocks": {FalseHoles: true}, "migrated": {FalseHoles: true, Migrated: true}} {
		t.Run(name, func(t *testing.T) {
			s := gangSite(t)
			s.mount(quirks)
			const length = 160 * 4096
			s.sparse("back/f", 20<<20+5, length, 0, 4<<20, 9<<20, 20<<20+5-length)
			s.sparse("back/one", 8<<20, 1, 5<<20)
			s.work("a", nil)
			s.put("pfs")
			job := s.await(s.submit(Transfer{Sources: []string{s.at("pfs")}, Dest: "/job", Put: new(PutOptions)}, SubmitOptions{}), nil)
			if !quirks.Migrated && job.Units < 2 {
				t.Errorf("the job had %d units, so no file was shared", job.Units)
			}
			for _, dir := range []string{"/pfs", "/job/pfs"} {
				s.holds(dir+"/f", "back/f")
				s.holds(dir+"/one", "back/one")
				if f, one := s.dataSize(dir+"/f"), s.dataSize(dir+"/one"); f > 4*length+4096 || one != 4096 {
					t.Errorf("%s: zeros were stored, with %d and %d bytes", dir, f, one)
				}
				s.expect(nil, s.verify(dir, "pfs"))
			}
			if again := s.put("pfs"); again.Skipped != 2 {
				t.Errorf("the next put: %+v", again)
			}

			s.overwrite("back/one", 7<<20, []byte{1})
			s.expect(ErrPartial, s.verify("/pfs/one", "pfs/one"))
			_, err := s.tryGet(t.Context(), "/pfs/one", "pfs", GetOptions{})
			s.expect(ErrPartial, err)
		})
	}
}

// Release 1 stored such a file, or the start of one, with zeros for the data that it was not told of.
func TestFalseHolesOfAnEarlierPutAreNotKept(t *testing.T) {
	for _, unfinished := range []bool{false, true} {
		s := newSite(t, small, 6)
		s.mount(quirkfs.Quirks{FalseHoles: true, FrozenStamps: true})
		s.sparse("back/f", 8<<20, 1<<20, 4<<20)
		if unfinished {
			s.shards.beforeWrite = func() error {
				if s.shards.writes.Load() > 6 {
					return errors.New("the disks are gone")
				}
				return nil
			}
			s.pool.Close()
			s.pool = stripeio.NewPool(small.Full().BufferSize()) // so that the stripes are written in turn
		}
		_, err := s.tryPut(t.Context(), "pfs/f", PutOptions{})
		s.restart(0, nil)
		found, lookupErr := s.catalog.Lookup(t.Context(), catalog.RootID, "f")
		if must(t, lookupErr); (err != nil) != unfinished || (found[0].Checkpoint != nil) != unfinished {
			t.Fatalf("the first put: %v, %+v", err, found[0])
		}
		s.overwrite("back/f", 1<<20, []byte("unseen"))
		if s.put("pfs/f"); slices.Contains(s.saw(report.EventResumed), "f") {
			t.Error("it resumed")
		}
		s.holds("/f", "back/f")
	}
}

func TestHonestHolesAreNotRead(t *testing.T) {
	s := newSite(t, small, 6)
	pfs := s.mount(quirkfs.Quirks{})
	s.sparse("back/one", 1<<40, 4096, 1<<39)
	s.sparse("back/none", 1<<40, 0)
	s.sparse("back/many", 1<<40, 4096, 0, 1<<30, 2<<30, 3<<30, 4<<30, 5<<30, 6<<30)
	s.put("pfs")
	s.expect(nil, s.verify("/pfs", "pfs"))
	if read := pfs.BytesRead(); read > 8<<20 {
		t.Errorf("%d bytes were read", read)
	}

	// Reading all of this one would take longer than the tests are given.
	s.sparse("local/f", 1<<40, 4096, 1<<39)
	f, err := os.OpenFile(s.at("local/f"), os.O_WRONLY, 0)
	must(t, err)
	must(t, errors.Join(unix.Fallocate(int(f.Fd()), 0, 1<<30, 16<<20), f.Close()))
	s.put("local")
	s.expect(nil, s.verify("/local", "local"))
	if size := s.dataSize("/local/f"); size != 4096 {
		t.Errorf("%d bytes of a preallocated file were stored", size)
	}
}

func TestCachesAreNotBelieved(t *testing.T) {
	s := newSite(t, small, 6)
	s.mount(quirkfs.Quirks{Caches: true})
	s.write("back/run/sub/out", 5000)
	for name, change := range map[string]func(){
		"longer":    func() { s.overwrite("back/run/sub/out", int64(len(s.read("back/run/sub/out"))), []byte("last")) },
		"same size": func() { s.overwrite("back/run/sub/out", 10, []byte("other")) },
		"new":       func() { s.write("back/run/sub/new", 10) },
	} {
		s.put("pfs/run")
		s.expect(nil, s.verify("/run", "pfs/run"))
		change()
		if err := s.verify("/run", "pfs/run"); !errors.Is(err, ErrPartial) {
			t.Errorf("%s: verify gives %v", name, err)
		}
		s.read("pfs/run/sub/out")
		s.overwrite("back/run/sub/out", 100, []byte(name))
		s.put("pfs/run")
		s.expect(nil, s.verify("/run", "back/run"))
	}
}

// A name that this host has cached can lead to a file that has another name by now, or to nothing though there is a file.
func TestACachedNameIsNotBelieved(t *testing.T) {
	for _, source := range []string{"pfs/run", "pfs/run/sub/log"} {
		for _, rotated := range []string{"run/sub/log", "run/sub"} {
			s := newSite(t, small, 6)
			s.mount(quirkfs.Quirks{Caches: true})
			_, err := os.Stat(s.at("pfs/run"))
			s.expect(os.ErrNotExist, err)
			s.write("back/run/sub/log", 10)
			s.put(source)

			must(t, os.Rename(s.at("back/"+rotated), s.at("back/old")))
			s.write("back/run/sub/log", 20)
			_, err = os.Stat(s.at("pfs/old"))
			must(t, err)
			path := "/" + filepath.Base(source)
			s.expect(ErrPartial, s.verify(path, source))

			must(t, os.Rename(s.at("back/"+rotated), s.at("back/older")))
			s.write("back/run/sub/log", 30)
			_, err = os.Stat(s.at("pfs/older"))
			must(t, err)
			s.put(source)
			s.expect(nil, s.verify(path, strings.Replace(source, "pfs", "back", 1)))
		}
	}
}

func TestACachedListingIsNotBelieved(t *testing.T) {
	s := newSite(t, small, 6)
	s.mount(quirkfs.Quirks{Caches: true, FrozenStamps: true})
	s.write("back/run/a", 10)
	s.put("pfs/run")
	s.write("back/run/b", 10)
	s.expect(ErrPartial, s.verify("/run", "pfs/run"))
	s.write("back/run/c", 10)
	s.put("pfs/run")
	s.holds("/run/c", "back/run/c")
}

func TestADirectorysSizeMayDrift(t *testing.T) {
	s := newSite(t, small, 6)
	s.mount(quirkfs.Quirks{DriftingDirs: true})
	s.write("back/run/sub/a", 10)
	s.put("pfs/run")
	s.expect(nil, s.verify("/run", "pfs/run"))
}

func TestVerifyDoesNotRelyOnCoarseStamps(t *testing.T) {
	s := newSite(t, small, 6)
	pfs := s.mount(quirkfs.Quirks{WholeSeconds: true})
	data := s.write("back/run/a", 10)
	s.put("pfs/run")
	s.overwrite("back/run/a", 0, data) // so that the next write could come within the same second
	pfs.AfterNextRead(func() { s.overwrite("back/run/a", 0, []byte("other")) })
	s.expect(ErrPartial, s.verify("/run", "pfs/run"))

	s = newSite(t, small, 6)
	pfs = s.mount(quirkfs.Quirks{FrozenStamps: true, Caches: true})
	s.write("back/run/sub/a", 10)
	s.put("pfs/run")
	pfs.AfterNextRead(func() { s.write("back/run/sub/b", 10) })
	s.expect(ErrPartial, s.verify("/run", "pfs/run"))
}
