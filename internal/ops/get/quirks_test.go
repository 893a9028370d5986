package get_test

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"nlda/internal/base/fault"
	"nlda/internal/core/report"
	"nlda/internal/dev/archivetest"
	"nlda/internal/dev/quirkfs"
	"nlda/internal/dev/treetest"
	"nlda/internal/ops/edit"
	"nlda/internal/ops/get"
	"nlda/internal/ops/jobs"
	"nlda/internal/ops/put"
)

func getAsJob(s *archivetest.Site, path, local string) jobs.Job {
	s.T.Helper()
	s.StartDaemon("a", nil)
	return s.Await(s.Submit(jobs.Transfer{Sources: []string{path}, Dest: s.At(local), Get: new(get.Options)}, jobs.SubmitOptions{}), nil)
}

func TestAJobRecallsEachFileOnceWhereTimesAreWholeSeconds(t *testing.T) {
	s := archivetest.NewForJobs(t)
	stored := s.Put("src")
	mounted := s.Mount(quirkfs.Quirks{CoarseStamps: true})
	if job := getAsJob(s, "/src", "pfs"); job.Summary.Files != stored.Files || job.Units < 2 || mounted.BytesRead() > 0 {
		t.Errorf("the job did %+v in %d units, and read %d bytes back", job.Summary, job.Units, mounted.BytesRead())
	}
	if again := s.Get("/src", "pfs", get.Options{Overwrite: true}); again.Files > 0 {
		t.Errorf("a second get did %+v", again)
	}
}

func TestAnACLGoesWhereItCanAndIsOneWarningElsewhere(t *testing.T) {
	for _, name := range []string{"system.nfs4_acl", "system.gpfs_nfs4_acl"} {
		t.Run(name, func(t *testing.T) {
			s := archivetest.NewForJobs(t)
			treetest.Must(t, errors.Join(os.Remove(s.At("src/link")), os.Mkdir(s.At("back"), 0o755), os.Rename(s.At("src"), s.At("back/src"))))
			mounted := s.Mount(quirkfs.Quirks{Xattr: name, XattrValue: []byte("an ACL")})
			s.Put("pfs/src")
			const filesAndDirs = 13 + 3
			if got := s.Get("/src", "pfs/out", get.Options{}); got.Warnings > 0 || len(mounted.ValuesSet()) != filesAndDirs {
				t.Errorf("a get to the same file system did %+v, and set %q", got, mounted.ValuesSet())
			}
			if got := s.Get("/src", "out", get.Options{}); got.Warnings != 1 {
				t.Errorf("a get to another file system had the events %v", s.Events)
			}
			if got := s.Get("/src", "out", get.Options{Overwrite: true}); got.Files+got.Warnings > 1 {
				t.Errorf("a second get did %+v", got)
			}
		})
	}
}

func TestAFileSystemWithoutModesIsOneWarning(t *testing.T) {
	s := archivetest.NewForJobs(t)
	for i := range 12 {
		treetest.Must(t, os.Chmod(s.At(fmt.Sprint("src/d", i%2, "/", i)), 0o640))
	}
	// Directories that keep the mode that they are made with leave the warning to the units.
	for _, dir := range []string{"src", "src/d0", "src/d1"} {
		treetest.Must(t, os.Chmod(s.At(dir), 0o700))
	}
	treetest.Must(t, errors.Join(os.Remove(s.At("src/large")), os.Remove(s.At("src/d0/twin"))))
	stored := s.Put("src")
	s.Mount(quirkfs.Quirks{NoModes: true})
	for how, got := range map[string]report.Summary{"alone": s.Get("/src", "pfs/a", get.Options{}), "as a job": getAsJob(s, "/src", "pfs/b").Summary} {
		if got.Files != stored.Files || got.Warnings != 1 {
			t.Errorf("a get %s did %+v", how, got)
		}
	}
}

func TestAHugeFileIsSpreadOverLustresTargets(t *testing.T) {
	// layout returns a struct lov_user_md with a stripe size of 4 MiB.
	layout := func(magic uint32, object byte, count, offset uint16, pool string) string {
		b := binary.NativeEndian.AppendUint32(binary.NativeEndian.AppendUint32(nil, magic), 1)
		b = binary.NativeEndian.AppendUint32(append(b, slices.Repeat([]byte{object}, 16)...), 4<<20)
		return string(binary.NativeEndian.AppendUint16(binary.NativeEndian.AppendUint16(b, count), offset)) + pool
	}
	const v1, v3, progressive, pool = 0x0BD10BD0, 0x0BD30BD0, 0x0BD60BD0, "flash\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00"
	for name, c := range map[string]struct {
		dir  string
		want []string
	}{
		"one target":  {layout(v1, 7, 1, 0, ""), []string{layout(v1, 0, 5, 0xffff, "")}},
		"a pool":      {layout(v3, 7, 2, 0, pool), []string{layout(v3, 0, 5, 0xffff, pool)}},
		"all targets": {layout(v1, 7, 0xffff, 0, ""), nil},
		"progressive": {layout(progressive, 7, 1, 0, pool), nil},
	} {
		t.Run(name, func(t *testing.T) {
			s := archivetest.NewQuick(t, archivetest.Small, 6)
			for file, size := range map[string]int64{"src/huge": 9 << 30, "src/large": 1 << 30} {
				s.Write(file, 5000)
				treetest.Must(t, os.Truncate(s.At(file), size))
			}
			s.Put("src")
			mounted := s.Mount(quirkfs.Quirks{Xattr: "lustre.lov", XattrValue: []byte(c.dir)})
			if got := s.Get("/src", "pfs", get.Options{}); got.Files != 2 || !slices.Equal(mounted.ValuesSet(), c.want) {
				t.Errorf("the get did %+v, and set the layouts %x", got, mounted.ValuesSet())
			}
		})
	}
}

func crowdedSite(t *testing.T) *archivetest.Site {
	s := archivetest.NewQuick(t, archivetest.Small, 6)
	for i := range 300 {
		s.Write(fmt.Sprint("src/", i), []int{100, 0, 100, 33 << 10, 100, 100, 100, 100}[i%8]*min(1, i%24))
	}
	s.Put("src")
	return s
}

func TestACrowdedDirectoryIsFilledThroughAnnexes(t *testing.T) {
	for name, quirks := range map[string]quirkfs.Quirks{"with links": {}, "without": {NoLinks: true}} {
		t.Run(name, func(t *testing.T) {
			s := crowdedSite(t)
			s.Mount(quirks)
			// The annexes are still there when the first files are reported.
			var annexes []string
			watch := report.Watch{OnEvent: func(report.Event) {
				found, _ := filepath.Glob(s.At("back/src/.fta-*.part"))
				annexes = append(annexes, found...)
			}}
			s.Expect(nil, archivetest.Err(get.Run(t.Context(), s.Handle, []string{"/src"}, s.At("pfs"), get.Options{Watch: watch})))
			if treetest.Same(t, s.At("src"), s.At("back/src")); len(annexes) == 0 {
				t.Error("there was no annex")
			}
		})
	}
}

func TestARerunRemovesTheAnnexesOfAKilledGet(t *testing.T) {
	s := crowdedSite(t)
	s.Mount(quirkfs.Quirks{})
	ctx, cancel := context.WithCancel(t.Context())
	var annex string
	watch := report.Watch{OnEvent: func(report.Event) {
		if found, _ := filepath.Glob(s.At("back/src/.fta-*.part")); len(found) > 0 {
			annex = found[0]
			cancel()
		}
	}}
	s.Expect(fault.Unavailable, archivetest.Err(get.Run(ctx, s.Handle, []string{"/src"}, s.At("pfs"), get.Options{Watch: watch})))
	cancel()
	// A get that is interrupted removes its annexes, and one that is killed cannot.
	treetest.Must(t, errors.Join(os.Mkdir(annex, 0o700), os.WriteFile(annex+"/"+filepath.Base(annex), nil, 0o600)))
	s.Get("/src", "pfs", get.Options{})
	treetest.Same(t, s.At("src"), s.At("back/src"))
}

func TestANameWithItsOwnModeIsNoLink(t *testing.T) {
	s := archivetest.NewQuick(t, archivetest.Tiny, 4)
	s.Write("src/a", 100)
	treetest.Must(t, errors.Join(os.Chmod(s.At("src/a"), 0o644), os.Link(s.At("src/a"), s.At("src/b"))))
	s.Put("src")
	treetest.Must(t, archivetest.Err(edit.Chmod(t.Context(), s.Handle, "600", []string{"/src/b"}, edit.ChangeOptions{})))
	s.Get("/src", "out", get.Options{})
	var a, b unix.Stat_t
	if err := errors.Join(unix.Stat(s.At("out/src/a"), &a), unix.Stat(s.At("out/src/b"), &b)); err != nil || a.Mode&0o777 != 0o644 || b.Mode&0o777 != 0o600 {
		t.Errorf("the modes are %o and %o: %v", a.Mode, b.Mode, err)
	}
}

// TestManyCallsWaitTogether counts calls, and times nothing. The round trip is long so that a busy host can start many in it.
func TestManyCallsWaitTogether(t *testing.T) {
	const dirs, files, together = 80, 160, 16
	s := archivetest.NewQuick(t, archivetest.Small, 6)
	for i := range files {
		s.Write(fmt.Sprint("back/src/", i%8, "/", i%dirs, "/", i), 2000)
	}
	mounted := s.Mount(quirkfs.Quirks{Latency: 20 * time.Millisecond})
	for _, c := range []struct {
		name string
		run  func()
		// The limits leave room for a lookup in each stage, since a name is cached for a second.
		perFile, perDir int
	}{
		{"put", func() { s.Put("pfs/src") }, 7, 10},
		{"put again", func() { s.Put("pfs/src") }, 2, 10},
		{"verify", func() { s.Expect(nil, s.Verify("/src", "pfs/src")) }, 7, 14},
		{"get", func() { s.Get("/src", "pfs/out", get.Options{}) }, 9, 12},
	} {
		c.run()
		if got := mounted.TakeTraffic(); got.MostAtOnce < together || got.Calls > c.perFile*files+c.perDir*(dirs+8) {
			t.Errorf("%s had %+v", c.name, got)
		}
	}
	treetest.Same(t, s.At("back/src"), s.At("back/out/src"))
}

func TestADaemonKeepsToItsFileCalls(t *testing.T) {
	const limit = 3
	s := archivetest.NewForJobs(t)
	config, err := os.OpenFile(s.At("archive/fta.toml"), os.O_APPEND|os.O_WRONLY, 0)
	treetest.Must(t, err)
	_, err = fmt.Fprintln(config, "file_calls =", limit)
	treetest.Must(t, errors.Join(err, config.Close()))
	for i := range 60 {
		s.Write(fmt.Sprint("back/src/", i%20, "/", i), 1+i%2*40_000)
	}
	mounted := s.Mount(quirkfs.Quirks{Latency: time.Millisecond})
	s.StartDaemon("a", nil)
	s.Await(s.Submit(jobs.Transfer{Sources: []string{s.At("pfs/src")}, Dest: "/", Put: new(put.Options)}, jobs.SubmitOptions{}), nil)
	s.Await(s.Submit(jobs.Transfer{Sources: []string{"/src"}, Dest: s.At("pfs/out"), Get: new(get.Options)}, jobs.SubmitOptions{}), nil)
	// One more call may be a probe of the file system's health.
	if got := mounted.TakeTraffic(); got.MostAtOnce < 2 || got.MostAtOnce > limit+1 {
		t.Errorf("the daemon had %+v", got)
	}
	treetest.Same(t, s.At("back/src"), s.At("back/out/src"))
}
