package put_test

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"nlda/internal/base/fault"
	"nlda/internal/catalog"
	"nlda/internal/core/handle"
	"nlda/internal/core/report"
	"nlda/internal/dev/archivetest"
	"nlda/internal/dev/quirkfs"
	"nlda/internal/dev/treetest"
	"nlda/internal/ops/get"
	"nlda/internal/ops/jobs"
	"nlda/internal/ops/list"
	"nlda/internal/ops/put"
	"nlda/internal/stripes/stripeio"
)

// sparse makes a file that is all holes, except for some random bytes at each offset.
func sparse(s *archivetest.Site, name string, size int64, length int, offsets ...int64) {
	s.T.Helper()
	treetest.Write(s.T, s.At(name), nil)
	treetest.Must(s.T, os.Truncate(s.At(name), size))
	for _, offset := range offsets {
		s.Overwrite(name, offset, treetest.Bytes(name, length))
	}
}

// holds checks that an archived file has the contents of a local one.
func holds(s *archivetest.Site, path, local string) {
	s.T.Helper()
	if got, err := s.Cat(path); err != nil || !bytes.Equal(got, s.Read(local)) {
		s.T.Errorf("%s does not hold %s: %v", path, local, err)
	}
}

func dataSize(s *archivetest.Site, path string) int64 {
	s.T.Helper()
	info, err := list.Stat(s.T.Context(), s.Handle, path)
	treetest.Must(s.T, err)
	return info.DataSize
}

func TestFalseHolesAreRead(t *testing.T) {
	for name, quirks := range map[string]quirkfs.Quirks{"with blocks": {FalseHoles: true}, "migrated": {FalseHoles: true, Migrated: true}} {
		t.Run(name, func(t *testing.T) {
			s := archivetest.NewForJobs(t)
			s.Mount(quirks)
			const length = 160 * 4096
			sparse(s, "back/f", 20<<20+5, length, 0, 4<<20, 9<<20, 20<<20+5-length)
			sparse(s, "back/one", 8<<20, 1, 5<<20)
			s.StartDaemon("a", nil)
			s.Put("pfs")
			job := s.Await(s.Submit(jobs.Transfer{Sources: []string{s.At("pfs")}, Dest: "/job", Put: new(put.Options)}, jobs.SubmitOptions{}), nil)
			if !quirks.Migrated && job.Units < 2 {
				t.Errorf("the job had %d units, so no file was shared", job.Units)
			}
			for _, dir := range []string{"/pfs", "/job/pfs"} {
				holds(s, dir+"/f", "back/f")
				holds(s, dir+"/one", "back/one")
				if f, one := dataSize(s, dir+"/f"), dataSize(s, dir+"/one"); f > 4*length+4096 || one != 4096 {
					t.Errorf("%s: zeros were stored, with %d and %d bytes", dir, f, one)
				}
				s.Expect(nil, s.Verify(dir, "pfs"))
			}
			if again := s.Put("pfs"); again.Skipped != 2 {
				t.Errorf("the next put: %+v", again)
			}

			s.Overwrite("back/one", 7<<20, []byte{1})
			s.Expect(fault.Partial, s.Verify("/pfs/one", "pfs/one"))
			_, err := s.TryGet(t.Context(), "/pfs/one", "pfs", get.Options{})
			s.Expect(fault.Partial, err)
		})
	}
}

// Release 1 stored zeros for any data that the file system reported as a hole, in whole files and in checkpoints.
func TestFalseHolesOfAnEarlierPutAreNotKept(t *testing.T) {
	for _, unfinished := range []bool{false, true} {
		s := archivetest.New(t, archivetest.Small, 6)
		s.Mount(quirkfs.Quirks{FalseHoles: true, FrozenStamps: true})
		sparse(s, "back/f", 8<<20, 1<<20, 4<<20)
		if unfinished {
			s.Shards.BeforeWrite = func() error {
				if s.Shards.Writes.Load() > 6 {
					return errors.New("the disks are gone")
				}
				return nil
			}
			pool := stripeio.NewPool(archivetest.Small.Full().BufferSize()) // so that the stripes are written in turn
			t.Cleanup(pool.Close)
			s.Handle = s.Stores.For(handle.Share{User: s.User(), Files: s.Files(), Pool: pool})
		}
		_, err := s.TryPut(t.Context(), "pfs/f", put.Options{})
		s.Restart(0, nil)
		found, lookupErr := s.Catalog().Lookup(t.Context(), catalog.RootID, "f")
		if treetest.Must(t, lookupErr); (err != nil) != unfinished || (found[0].Checkpoint != nil) != unfinished {
			t.Fatalf("the first put: %v, %+v", err, found[0])
		}
		s.Overwrite("back/f", 1<<20, []byte("unseen"))
		if s.Put("pfs/f"); slices.Contains(s.Saw(report.EventResumed), "f") {
			t.Error("it resumed")
		}
		holds(s, "/f", "back/f")
	}
}

func TestHonestHolesAreNotRead(t *testing.T) {
	s := archivetest.New(t, archivetest.Small, 6)
	pfs := s.Mount(quirkfs.Quirks{})
	sparse(s, "back/one", 1<<40, 4096, 1<<39)
	sparse(s, "back/none", 1<<40, 0)
	sparse(s, "back/many", 1<<40, 4096, 0, 1<<30, 2<<30, 3<<30, 4<<30, 5<<30, 6<<30)
	s.Put("pfs")
	s.Expect(nil, s.Verify("/pfs", "pfs"))
	if read := pfs.BytesRead(); read > 8<<20 {
		t.Errorf("%d bytes were read", read)
	}

	// Reading all of this file would take longer than the tests' time limit.
	sparse(s, "local/f", 1<<40, 4096, 1<<39)
	f, err := os.OpenFile(s.At("local/f"), os.O_WRONLY, 0)
	treetest.Must(t, err)
	treetest.Must(t, errors.Join(unix.Fallocate(int(f.Fd()), 0, 1<<30, 16<<20), f.Close()))
	s.Put("local")
	s.Expect(nil, s.Verify("/local", "local"))
	if size := dataSize(s, "/local/f"); size != 4096 {
		t.Errorf("%d bytes of a preallocated file were stored", size)
	}
}

func TestCachesAreNotBelieved(t *testing.T) {
	s := archivetest.New(t, archivetest.Small, 6)
	s.Mount(quirkfs.Quirks{Caches: true})
	s.Write("back/run/sub/out", 5000)
	for name, change := range map[string]func(){
		"longer":    func() { s.Overwrite("back/run/sub/out", int64(len(s.Read("back/run/sub/out"))), []byte("last")) },
		"same size": func() { s.Overwrite("back/run/sub/out", 10, []byte("other")) },
		"new":       func() { s.Write("back/run/sub/new", 10) },
	} {
		s.Put("pfs/run")
		s.Expect(nil, s.Verify("/run", "pfs/run"))
		change()
		if err := s.Verify("/run", "pfs/run"); !errors.Is(err, fault.Partial) {
			t.Errorf("%s: verify gives %v", name, err)
		}
		s.Read("pfs/run/sub/out")
		s.Overwrite("back/run/sub/out", 100, []byte(name))
		s.Put("pfs/run")
		s.Expect(nil, s.Verify("/run", "back/run"))
	}
}

// A name that this host has cached can lead to a file that has since been renamed, or to nothing although a file exists.
func TestACachedNameIsNotBelieved(t *testing.T) {
	for _, source := range []string{"pfs/run", "pfs/run/sub/log"} {
		for _, rotated := range []string{"run/sub/log", "run/sub"} {
			s := archivetest.New(t, archivetest.Small, 6)
			s.Mount(quirkfs.Quirks{Caches: true})
			_, err := os.Stat(s.At("pfs/run"))
			s.Expect(os.ErrNotExist, err)
			s.Write("back/run/sub/log", 10)
			s.Put(source)

			treetest.Must(t, os.Rename(s.At("back/"+rotated), s.At("back/old")))
			s.Write("back/run/sub/log", 20)
			_, err = os.Stat(s.At("pfs/old"))
			treetest.Must(t, err)
			path := "/" + filepath.Base(source)
			s.Expect(fault.Partial, s.Verify(path, source))

			treetest.Must(t, os.Rename(s.At("back/"+rotated), s.At("back/older")))
			s.Write("back/run/sub/log", 30)
			_, err = os.Stat(s.At("pfs/older"))
			treetest.Must(t, err)
			s.Put(source)
			s.Expect(nil, s.Verify(path, strings.Replace(source, "pfs", "back", 1)))
		}
	}
}

func TestACachedListingIsNotBelieved(t *testing.T) {
	s := archivetest.New(t, archivetest.Small, 6)
	s.Mount(quirkfs.Quirks{Caches: true, FrozenStamps: true})
	s.Write("back/run/a", 10)
	s.Put("pfs/run")
	s.Write("back/run/b", 10)
	s.Expect(fault.Partial, s.Verify("/run", "pfs/run"))
	s.Write("back/run/c", 10)
	s.Put("pfs/run")
	holds(s, "/run/c", "back/run/c")
}

func TestADirectorysSizeMayDrift(t *testing.T) {
	s := archivetest.New(t, archivetest.Small, 6)
	s.Mount(quirkfs.Quirks{DriftingDirs: true})
	s.Write("back/run/sub/a", 10)
	s.Put("pfs/run")
	s.Expect(nil, s.Verify("/run", "pfs/run"))
}

func TestAFileOnTapeIsSharedOutAndStoredThoughReadsMoveItsCTime(t *testing.T) {
	for name, reads := range map[string]int64{"never": 0, "once": 1, "always": 1 << 20} {
		t.Run(name, func(t *testing.T) {
			s := archivetest.NewForJobs(t)
			s.Mount(quirkfs.Quirks{Released: true, ReadsThatMoveCTime: reads})
			s.Write("back/large", 2_500_000)
			s.StartDaemon("a", nil)
			job := s.Await(s.Submit(jobs.Transfer{Sources: []string{s.At("pfs")}, Dest: "/", Put: new(put.Options)}, jobs.SubmitOptions{}), nil)
			if reads <= 1 && job.Units < 2 {
				t.Errorf("the job had %d units, so the file was not shared", job.Units)
			}
			holds(s, "/pfs/large", "back/large")
			s.Write("back/small", 3000)
			if again := s.Put("pfs"); again.Skipped != 1 {
				t.Errorf("a second put did %+v", again)
			}
			// A ctime that tells nothing must not let a change pass for none.
			s.Forge("back/large")
			s.Put("pfs")
			holds(s, "/pfs/large", "back/large")
			s.Expect(nil, s.Verify("/pfs", "pfs"))
		})
	}
}

func TestHolesThatTheFileSystemHidesAreNotStored(t *testing.T) {
	s := archivetest.New(t, archivetest.Small, 6)
	mounted := s.Mount(quirkfs.Quirks{HiddenHoles: true})
	const size = 17 << 20
	s.Write("back/dense", size)
	if s.Put("pfs"); mounted.BytesRead() > size+size/8 {
		t.Errorf("%d bytes of a file without holes were read", mounted.BytesRead())
	}
	sparse(s, "back/sparse", 40<<20, 8192, 0, 20<<20, 40<<20-8192)
	s.Put("pfs")
	if holds(s, "/pfs/sparse", "back/sparse"); dataSize(s, "/pfs/sparse") != 3*8192 {
		t.Errorf("%d bytes were stored", dataSize(s, "/pfs/sparse"))
	}
	s.Expect(nil, s.Verify("/pfs", "pfs"))
}
