package main

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"
	"sync"
	"syscall"
	"testing"
	"testing/fstest"

	"golang.org/x/sys/unix"

	"nlda/internal/dev/cephtest"
	"nlda/internal/dev/treetest"
)

// withEachMount runs a test with a direct mount, and with one through a daemon.
func withEachMount(t *testing.T, test func(s shell, mount func(name string, args ...string) mounted)) {
	t.Parallel()
	for _, way := range []string{"directly", "through a daemon"} {
		t.Run(way, func(t *testing.T) {
			t.Parallel()
			s := newLocalSite(t, "")
			host := s
			if way != "directly" {
				host = s.with("FTA_CONFIG=", "FTA_SERVER="+s.serve("daemon").unix)
			}
			test(s, host.mount)
		})
	}
}

func TestMountShowsFilesAsAGetWould(t *testing.T) {
	withEachMount(t, func(s shell, mount func(string, ...string) mounted) {
		t := s.t
		treetest.Tricky(t, s.at("src"))
		s.run(0, "put", "src", "/")
		s.sh("rm -r archive/disks/001")
		m := mount("mnt")
		treetest.Same(t, s.at("src"), m.dir+"/src")

		f, err := os.Open(m.dir + "/src/lengths/1500000")
		must(t, err)
		mapped, err := unix.Mmap(int(f.Fd()), 0, 1_500_000, unix.PROT_READ, unix.MAP_SHARED)
		must(t, errors.Join(err, f.Close()))
		must(t, os.WriteFile(s.at("mapped"), mapped, 0o600))
		must(t, unix.Munmap(mapped))
		s.sh("cmp mapped src/lengths/1500000")
		if blocks := s.sh("stat -c %b mnt/src/holes/ends"); blocks != "16" {
			t.Errorf("a sparse file has %s blocks", blocks)
		}

		for _, change := range []string{"touch mnt/new", "echo >>mnt/src/lengths/1", "rm mnt/src/lengths/1", "chmod 0 mnt/src", "mkdir mnt/d", "mv mnt/src mnt/d"} {
			s.fails(change, "Read-only file system")
		}
		s.fails("ls mnt/"+strings.Repeat("n", 256), "File name too long")
		if line := s.sh("grep -F ' " + m.dir + " ' /proc/self/mounts"); !strings.Contains(line, " fuse.fta ro,nosuid,nodev") {
			t.Errorf("it is mounted as %s", line)
		}

		const inodes = "cd mnt/src; find . -printf '%i %n %p\\n' | sort"
		before := s.sh(inodes)
		s.sh("umount mnt")
		must(t, m.Wait())
		mount("mnt")
		if s.sh(inodes) != before {
			t.Error("a second mount has other inode numbers")
		}
	})
}

func TestMountPassesTestFS(t *testing.T) {
	t.Parallel()
	s := newLocalSite(t, "")
	s.file("src/dir/file", 3000)
	s.file("src/empty", 0)
	s.sh("ln -s dir/file src/link; $fta put -q src /")
	must(t, fstest.TestFS(os.DirFS(s.mount("mnt", "--path=/src").dir), "dir/file", "empty", "link"))
}

func TestMountedFileKeepsItsVersionAndNewFilesShow(t *testing.T) {
	withEachMount(t, func(s shell, mount func(string, ...string) mounted) {
		t := s.t
		s.file("src/file", 20_000)
		s.run(0, "put", "src", "/")
		m := mount("mnt", "--path=/src")
		s.fails("ls mnt/new", "No such file")
		old, err := os.Open(m.dir + "/file")
		must(t, err)
		defer old.Close()

		s.sh(`$fta mv -qT /src/file /moved; echo second | $fta put -q - -T /src/file`)
		s.sh(`echo third | $fta put -q - -T /moved; echo new | $fta put -q - -T /src/new`)
		s.sh("ls archive/disks/*/??/* >before; $fta admin key rotate; $fta admin key reseal; $fta admin gc; for shard in $(<before); do test ! -e $shard; done")
		if got := s.sh("cat mnt/file"); got != "second" { // at once, since each open asks
			t.Errorf("the name has %q", got)
		}
		s.eventually("a new file showed", func() bool { _, err := os.Stat(m.dir + "/new"); return err == nil })
		info, statErr := old.Stat()
		got, err := io.ReadAll(old)
		if err = errors.Join(err, statErr); err != nil || info.Size() != 20_000 || !bytes.Equal(got, treetest.Bytes("src/file", 20_000)) {
			t.Errorf("the open file has %d bytes: %v", len(got), err)
		}
		s.run(0, "rm", "/src/new")
		s.fails("cat mnt/new", "No such file")
	})
}

func TestMountOpensAFileThatKeepsBeingOverwritten(t *testing.T) {
	t.Parallel()
	s := newLocalSite(t, "")
	version := func(n int) string { return fmt.Sprintf("yes %d | head -n %d", n%10, 1000*n) }
	s.sh("set +o pipefail; " + version(1) + " >file; $fta put -q file /")
	m, done := s.mount("mnt"), make(chan struct{})
	var readers sync.WaitGroup
	defer readers.Wait()
	defer close(done)
	for range 2 {
		readers.Go(func() {
			for running := true; running; {
				got, err := os.ReadFile(m.dir + "/file")
				if n := len(got) / 2000; err != nil || n == 0 || string(got) != strings.Repeat(fmt.Sprintln(n%10), 1000*n) {
					t.Errorf("a read has given %d bytes that are of no version: %v", len(got), err)
					return
				}
				select {
				case <-done:
					running = false
				default:
				}
			}
		})
	}
	for n := 2; n < 14; n++ {
		s.sh("set +o pipefail; " + version(n) + " >file; $fta put -q file /")
	}
}

func TestMountGivesEIOForLostDataAndLogsIt(t *testing.T) {
	withEachMount(t, func(s shell, mount func(string, ...string) mounted) {
		s.file("lost", 100_000)
		s.sh("$fta put -q lost /; rm archive/disks/00[01]/*/*")
		s.file("sound", 100_000)
		s.run(0, "put", "sound", "/")
		m := mount("mnt")
		if got, err := os.ReadFile(m.dir + "/lost"); !errors.Is(err, syscall.EIO) || !bytes.HasPrefix(treetest.Bytes("lost", 100_000), got) {
			s.t.Errorf("%d bytes, and %v", len(got), err)
		}
		s.sh("cmp sound mnt/sound")
		if said := m.said(); strings.Count(said, `"op":"read","path":"/lost"`) != 1 || m.metric(`fta_mount_requests_total{op="read",result="EIO"`) == 0 {
			s.t.Error("the failure is not logged once, or is not counted")
		}
		if s.status().UnreadableStripes != 1 {
			s.t.Error("the defects are not recorded")
		}
	})
}

func TestMountHealsWhatItReads(t *testing.T) {
	withEachMount(t, func(s shell, mount func(string, ...string) mounted) {
		s.file("file", 5<<20)
		s.sh("$fta put -q file /; rm archive/disks/001/??/*; $fta admin scrub -q")
		stripes := s.status().Defects[1]
		mount("mnt")
		s.sh("cmp file mnt/file")
		s.eventually("most stripes were healed", func() bool { return s.status().Defects[1] < stripes/2 })
		s.run(0, "verify", "/file", "--against", "file")
	})
}

func TestMountListsALargeDirectoryFromAnyOffset(t *testing.T) {
	t.Parallel()
	s := newLocalSite(t, "")
	s.sh("mkdir src; (cd src; seq 2500 | xargs touch); $fta put -q src /")
	m := s.mount("mnt")
	dir, err := os.Open(m.dir + "/src")
	must(t, err)
	defer dir.Close()
	// rest returns the names from an offset on. A small buffer makes the kernel ask again for what it had no room for.
	rest := func(offset int64) (names []string) {
		_, err := unix.Seek(int(dir.Fd()), offset, io.SeekStart)
		for buf, n := make([]byte, 100), 1; err == nil && n > 0; {
			if n, err = unix.ReadDirent(int(dir.Fd()), buf); err == nil {
				_, _, names = unix.ParseDirent(buf[:n], -1, names)
			}
		}
		must(t, err)
		return names
	}
	all := rest(0)
	if distinct := s.sh("ls mnt/src | sort -u | wc -l"); len(all) != 2500 || distinct != "2500" {
		t.Fatalf("%d names, and ls has %s", len(all), distinct)
	}
	for _, skipped := range []int{1500, 3, 2500} {
		if got := rest(int64(2 + skipped)); fmt.Sprint(got) != fmt.Sprint(all[skipped:]) {
			t.Errorf("after %d names come %d others", skipped, len(got))
		}
	}
	s.run(0, "mkdir", "/src/new")
	if again := rest(0); len(again) != 2501 {
		t.Errorf("after a rewind there are %d names", len(again))
	}
}

func TestMountOpensDirectoriesAheadOfAWalkAndClosesThem(t *testing.T) {
	t.Parallel()
	s := newLocalSite(t, "")
	s.sh("mkdir -p src/{1..7}/{1..7} src/flat/{1..20}; touch src/{1..7}/{1..7}/file; $fta put -q src /")
	d := s.serve("daemon")
	m := s.with("FTA_SERVER=" + d.unix).mount("mnt")
	opens := func() int { return strings.Count(d.said(), `"call":"OpenPath"`) }
	s.sh("find mnt/src/flat -name $(ls -U mnt/src/flat | sed -n 3p) -quit") // which leaves those that were opened for it
	s.sh("diff <(cd mnt; find src | sort) <(find src | sort)")
	s.eventually("all were closed", func() bool { return m.metric("fta_mount_open_files") == 0 })
	if asked := int(m.metric(`fta_mount_requests_total{op="opendir",result="OK"`)); opens() <= asked {
		t.Errorf("the kernel has opened %d directories, and the mount %d", asked, opens())
	}
}

func TestMountShowsTheQuotaInDf(t *testing.T) {
	withEachMount(t, func(s shell, mount func(string, ...string) mounted) {
		s.file("src/file", 1<<20)
		s.sh("$fta put -q src /; $fta admin quota set -q /src --bytes 8MiB --files 10")
		mount("mnt")
		// Until the archive has answered, df shows nothing.
		s.eventually("df showed the quota", func() bool {
			return strings.Join(strings.Fields(s.sh("df -k --output=size,used,avail,itotal,iused mnt/src/file | tail -1")), " ") == "8192 1024 7168 10 1"
		})
		s.eventually("df showed the archive", func() bool { return len(s.sh("df -k --output=size mnt | tail -1")) > len("8192") })
	})
}

func TestMountOutlastsItsDaemons(t *testing.T) {
	t.Parallel()
	s := newLocalSite(t, "")
	const size = 6 << 20
	s.file("file", size)
	s.run(0, "put", "file", "/")
	// The limit keeps a fetch under way for most of the time.
	s = s.with("FTA_MUNGE_SOCKET=" + s.cluster() + "/munge.socket")
	a, b := s.serve("a", "--bwlimit=2MiB"), s.serve("b", "--bwlimit=2MiB", "--listen=127.0.0.1:0")
	m := s.with("FTA_CONFIG=", "FTA_SERVER="+a.unix+","+b.tcp).mount("mnt")
	f, err := os.Open(m.dir + "/file")
	must(t, err)
	defer f.Close()
	var got bytes.Buffer
	readOn := func() <-chan error {
		done := make(chan error, 1)
		go func() { _, err := io.CopyN(&got, f, size/4); done <- err }()
		return done
	}
	must(t, <-readOn())
	reading := readOn()
	a.signal(syscall.SIGKILL)
	must(t, <-reading)

	b.signal(syscall.SIGKILL)
	reading = readOn()
	// A process that waits for the archive can still be killed.
	s.fails("timeout 0.5 ls mnt/none; test $? != 124", "")
	s.sh("stat -f mnt; stat mnt") // these do not wait, even once the attributes are too old
	s.serve("a")
	must(t, <-reading)
	must(t, <-readOn())
	if !bytes.Equal(got.Bytes(), treetest.Bytes("file", size)) || strings.Contains(m.said(), `"ERROR"`) || !strings.Contains(m.said(), "next daemon") {
		t.Error("the data differs, a request has failed, or no failover is logged")
	}
}

func TestMountOutlastsARebuildOfTheCatalog(t *testing.T) {
	withEachMount(t, func(s shell, mount func(string, ...string) mounted) {
		s.file("src/file", 600_000)
		s.sh("$fta put -q src /; $fta admin snapshot -q")
		f, err := os.Open(mount("mnt").dir + "/src/file")
		must(s.t, err)
		defer f.Close()
		s.sh("rm -r archive/catalog; $fta admin rebuild-catalog -q; $fta put -q src/file /new")
		s.eventually("the mount showed the new catalog", func() bool { return s.sh("ls mnt 2>&1 || true") == "new\nsrc" })
		if got, err := io.ReadAll(f); !bytes.Equal(got, treetest.Bytes("src/file", 600_000)) {
			s.t.Errorf("the open file has %d bytes: %v", len(got), err)
		}
	})
}

func TestMountsMetricsAreValidAndInTheManual(t *testing.T) {
	t.Parallel()
	needPrometheus(t)
	s := newLocalSite(t, "")
	s.file("secret", 3<<20)
	s.run(0, "put", "secret", "/")
	m := s.mount("mnt")
	s.sh("cmp secret mnt/secret")
	checkExposition(t, m.scrape())
	if read, ahead := m.metric("fta_mount_read_bytes_total"), m.metric(`fta_mount_fetched_bytes_total{when="ahead"`); read != 3<<20 || ahead < 1<<20 {
		t.Errorf("%.0f bytes were read, and %.0f fetched ahead", read, ahead)
	}
}

// compareTreesThroughAMount stores the awkward tree and Go's source, calls loseDisks, and compares both with what a mount shows.
func (s shell) compareTreesThroughAMount(loseDisks func()) {
	treetest.Tricky(s.t, s.at("src/tricky"))
	s.sh(`cp -a "$(go env GOROOT)/src/." src/go; $fta put -q src /`)
	loseDisks()
	treetest.Same(s.t, s.at("src"), s.mount("mnt").dir+"/src")
}

func TestMountWith24DisksGone(t *testing.T) {
	if testing.Short() {
		t.Skip("it reads Go's source tree")
	}
	t.Parallel()
	s := newSite(t)
	s.run(0, "init", "archive")
	s.compareTreesThroughAMount(func() { s.sh("rm -r archive/disks/0[0-7][258]; test $(ls archive/disks | wc -l) = 126") })
}

// mountWithOSDsDown is a part of TestOnCeph.
func (s cephShell) mountWithOSDsDown() {
	if os.Geteuid() != 0 {
		cephtest.Need(s.t, "root", fs.ErrPermission)
	}
	treetest.Tricky(s.t, s.at("src"))
	treetest.Write(s.t, s.at("src/large"), treetest.Bytes("large", 5<<20))
	s.run(0, "put", "src", "/")
	m := s.mount("mnt")
	s.TakeDown(syscall.SIGKILL, 1, 4, 8)
	treetest.Same(s.t, s.at("src"), m.dir+"/src")
	s.Restart(1, 4, 8)
	m.drain()
	if _, err := os.Stat(m.dir + "/src"); !errors.Is(err, fs.ErrNotExist) {
		s.t.Errorf("after a signal: %v", err)
	}
}
