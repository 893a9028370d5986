// Package treetest makes and compares directory trees for tests. It shares no code with the product.
package treetest

import (
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// Must ends the test if err is not nil.
func Must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Bytes returns n random bytes that depend only on the seed.
func Bytes(seed string, n int) []byte {
	data := make([]byte, n)
	_, _ = rand.NewChaCha8(sha256.Sum256([]byte(seed))).Read(data)
	return data
}

// Write makes a file and the directories above it.
func Write(t testing.TB, path string, data []byte) {
	t.Helper()
	Must(t, os.MkdirAll(filepath.Dir(path), 0o755))
	Must(t, os.WriteFile(path, data, 0o644))
}

// TempDir is t.TempDir for trees that have read-only directories.
func TempDir(t testing.TB) string {
	dir := t.TempDir()
	t.Cleanup(func() { unlock(dir) })
	return dir
}

// unlock makes the directories of a tree writable, so that it can be removed.
func unlock(dir string) {
	_ = filepath.WalkDir(dir, func(path string, d fs.DirEntry, _ error) error {
		if d != nil && d.IsDir() {
			_ = os.Chmod(path, 0o755) // the removal reports what is then left
		}
		return nil
	})
}

// ACL returns the extended attribute for an ACL that lets user 4242 read, and the owning group do nothing.
func ACL() []byte {
	acl := binary.LittleEndian.AppendUint32(nil, 2)
	const none = 1<<32 - 1
	for _, e := range [][3]uint64{{0x01, 7, none}, {0x02, 4, 4242}, {0x04, 0, none}, {0x10, 4, none}, {0x20, 0, none}} {
		acl = binary.LittleEndian.AppendUint64(acl, e[0]|e[1]<<16|e[2]<<32)
	}
	return acl
}

// Tricky fills dir with every kind of file, name and attribute that must survive a round trip.
func Tricky(t testing.TB, dir string) {
	t.Helper()
	at := func(name string) string { return filepath.Join(dir, name) }
	for _, name := range []string{"a b", "new\nline", "--help", "glob?[*]", `c:\d`, "\xff\xfe", "\x1b]0;title\a", "\u00f1", "n\u0303", strings.Repeat("x", 255)} {
		Write(t, at("names/"+name), Bytes(name, 50))
	}
	for _, n := range []int{0, 1, 4015, 4016, 4017, 65455, 65456, 65457, 300_000, 1_500_000} {
		Write(t, at(fmt.Sprint("lengths/", n)), Bytes("length", n))
	}
	for name, offsets := range map[string][]int64{"void": nil, "ends": {0, 1<<33 - 4096}, "middle": {1 << 32}, "comb": comb(40)} {
		Write(t, at("holes/"+name), nil)
		f, err := os.OpenFile(at("holes/"+name), os.O_WRONLY, 0)
		Must(t, err)
		for _, offset := range offsets {
			_, err := f.WriteAt(Bytes(fmt.Sprint(offset), 4096), offset)
			Must(t, err)
		}
		Must(t, f.Truncate(1<<33))
		Must(t, f.Close())
	}

	Must(t, os.MkdirAll(at("links/nothing here"), 0o750))
	Must(t, os.Symlink("../lengths", at("links/up")))
	Must(t, os.Symlink("/nowhere/\xc0", at("links/broken")))
	Must(t, unix.Mkfifo(at("links/pipe"), 0o640))
	for i, name := range []string{"lengths/1", "lengths/1", "lengths/0", "lengths/1500000", "links/pipe", "links/up"} {
		Must(t, os.Link(at(name), at(fmt.Sprint("links/hard", i))))
	}

	for name, mode := range map[string]uint32{"setuid": 0o4711, "setgid": 0o2750, "frozen/file": 0o400, "labelled": 0o444, "shared": 0o600} {
		Write(t, at("modes/"+name), []byte(name))
		Must(t, unix.Setxattr(at("modes/"+name), "user.\xe9", []byte("\x00"+name), 0))
		if os.Geteuid() == 0 {
			Must(t, os.Chown(at("modes/"+name), 1234, 5678))
		}
		Must(t, unix.Chmod(at("modes/"+name), mode))
	}
	Must(t, unix.Setxattr(at("modes"), "user.empty", nil, 0))
	Must(t, unix.Setxattr(at("modes/shared"), "system.posix_acl_access", ACL(), 0))
	Must(t, unix.Setxattr(at("modes/frozen"), "system.posix_acl_default", ACL(), 0))
	Must(t, unix.Chmod(at("modes/frozen"), 0o500))
	Must(t, unix.Chmod(at("links"), 0o3775))
	for name, when := range map[string]time.Time{"names/a b": time.Unix(-1e9, 7), "lengths": time.Unix(0, 0), "links/broken": time.Unix(1e10, 999_999_999)} {
		stamp := unix.Timespec{Sec: when.Unix(), Nsec: int64(when.Nanosecond())}
		Must(t, unix.UtimesNanoAt(unix.AT_FDCWD, at(name), []unix.Timespec{stamp, stamp}, unix.AT_SYMLINK_NOFOLLOW))
	}
}

func comb(teeth int64) (offsets []int64) {
	for i := range teeth {
		offsets = append(offsets, (2*i+1)<<16)
	}
	return offsets
}

// Survey describes each file below dir by all that an archive must keep of it.
func Survey(t testing.TB, dir string) map[string]string {
	t.Helper()
	found, firstName := map[string]string{}, map[uint64]string{}
	Must(t, filepath.Walk(dir, func(path string, info fs.FileInfo, err error) error {
		if err != nil {
			return err
		}
		name := "." + path[len(dir):]
		st, _ := info.Sys().(*syscall.Stat_t)
		if firstName[st.Ino] == "" {
			firstName[st.Ino] = name
		}
		target, _ := os.Readlink(path)
		found[name] = fmt.Sprintf("mode %o, owner %d:%d, mtime %v, target %q, first name %q, xattrs %q",
			st.Mode, st.Uid, st.Gid, st.Mtim, target, firstName[st.Ino], xattrs(t, path))
		if info.Mode().IsRegular() {
			found[name] += fmt.Sprintf(", size %d, data %x", st.Size, digest(t, path))
		}
		return nil
	}))
	return found
}

func xattrs(t testing.TB, path string) (all []string) {
	buf := make([]byte, 64<<10)
	n, err := unix.Llistxattr(path, buf)
	Must(t, err)
	for name := range strings.SplitSeq(string(buf[:n]), "\x00") {
		if name != "" && name != "security.selinux" {
			n, err := unix.Lgetxattr(path, name, buf)
			Must(t, err)
			all = append(all, name+"="+string(buf[:n]))
		}
	}
	slices.Sort(all)
	return all
}

// digest hashes a file's data together with its offsets, so that filling a hole changes the result.
func digest(t testing.TB, path string) []byte {
	f, err := os.Open(path)
	Must(t, err)
	defer f.Close()
	sum, buf := sha256.New(), make([]byte, 32<<10)
	for end := int64(0); ; {
		start, err := f.Seek(end, unix.SEEK_DATA)
		if err != nil {
			return sum.Sum(nil)[:8]
		}
		end, err = f.Seek(start, unix.SEEK_HOLE)
		Must(t, err)
		fmt.Fprintf(sum, "%d:", start)
		n, err := io.CopyBuffer(sum, io.NewSectionReader(f, start, end-start), buf)
		if Must(t, err); n != end-start {
			t.Fatalf("%s has shrunk while it was read", path)
		}
	}
}

// Same fails the test if the trees differ.
func Same(t testing.TB, want, got string) {
	t.Helper()
	a, b := Survey(t, want), Survey(t, got)
	both := maps.Clone(a)
	maps.Copy(both, b)
	for _, name := range slices.Sorted(maps.Keys(both)) {
		if a[name] != b[name] {
			t.Errorf("%q:\n\twant %s\n\t got %s", name, a[name], b[name])
		}
	}
}
