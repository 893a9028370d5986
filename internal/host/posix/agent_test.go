package posix

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"regexp"
	"testing"

	"golang.org/x/sys/unix"

	"nlda/internal/base/fault"
	"nlda/internal/dev/cephtest"
)

func TestMain(m *testing.M) {
	ServeAsAgent()
	os.Exit(m.Run())
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// agentFor returns an agent that starts in a directory that all can use.
func agentFor(t *testing.T, u User) (*Agent, Dir, string) {
	if os.Geteuid() != 0 {
		cephtest.Need(t, "root", fs.ErrPermission)
	}
	path := t.TempDir()
	must(t, errors.Join(os.Chmod(path, 0o777), os.Chmod(filepath.Dir(path), 0o755)))
	a := NewAgent(u, path, 0o022)
	t.Cleanup(a.Close)
	dir, err := a.OpenDir(".")
	must(t, err)
	t.Cleanup(dir.Release)
	return a, dir, path
}

func TestAllowsAgreesWithTheKernel(t *testing.T) {
	who := User{UID: 4001, GID: 5001, Groups: []uint32{5002}}
	_, dir, path := agentFor(t, who)
	rng, file, allowed := rand.New(rand.NewPCG(1, 1)), filepath.Join(path, "file"), 0
	must(t, os.WriteFile(file, nil, 0))
	const cases = 600
	for i := range cases {
		acl := binary.LittleEndian.AppendUint32(nil, 2)
		// The owner, named users, the group, named groups, the mask and others.
		for _, e := range [][2]uint32{{1, 0}, {2, 4001}, {2, 4002}, {4, 0}, {8, 5002}, {8, 5003}, {16, 0}, {32, 0}} {
			if plain := i%3 == 0; e[1] != 0 && (plain || rng.IntN(2) == 0) || e[0] == 16 && plain {
				continue
			}
			acl = binary.LittleEndian.AppendUint32(append(acl, byte(e[0]), 0, byte(rng.IntN(8)), 0), e[1])
		}
		must(t, errors.Join(os.Chown(file, 4001+rng.IntN(4), 5001+rng.IntN(4)), unix.Setxattr(file, accessACL, acl, 0)))
		st, statErr := dir.Lstat("file")
		xattrs, err := dir.Child("file").Xattrs()
		must(t, errors.Join(statErr, err))
		f, err := dir.Open("file")
		if err == nil {
			f.Release()
			allowed++
		}
		if attrs := (Attrs{Mode: st.Mode, UID: st.UID, GID: st.GID, Xattrs: xattrs}); attrs.Allows(who, Read) != (err == nil) {
			t.Fatalf("the kernel says %v of %+v", err, attrs)
		}
	}
	if allowed == 0 || allowed == cases {
		t.Errorf("%d of %d were allowed", allowed, cases)
	}
}

func TestTheChildAndALoweredThreadHaveNoPrivilege(t *testing.T) {
	a, dir, _ := agentFor(t, User{UID: 4001, GID: 5001, Groups: []uint32{5002}})
	powers := regexp.MustCompile(`(?m)^(Uid|Gid|Groups|CapEff):.*`)
	proc, err := a.OpenDir("/proc/thread-self/.")
	must(t, err)
	defer proc.Release()
	status, err := proc.Open("status")
	must(t, err)
	defer status.Release()
	text := make([]byte, 4096)
	_, err = unix.Read(status.fd, text)
	must(t, err)
	if got := fmt.Sprintf("%s", powers.FindAll(text, -1)); got != "[Uid:\t4001\t4001\t4001\t4001 Gid:\t5001\t5001\t5001\t5001 Groups:\t5002  CapEff:\t0000000000000000]" {
		t.Errorf("the child has %q", got)
	}
	must(t, a.withoutPrivileges(func() (err error) {
		text, err = os.ReadFile("/proc/thread-self/status")
		return err
	}))
	if !regexp.MustCompile(`(?s)Uid:\t0\t0\t0\t4001\n.*CapEff:\t0{16}\n`).Match(text) {
		t.Errorf("a lowered thread has %s", powers.FindAll(text, -1))
	}

	a.Close()
	if err := dir.Mkdir("late", 0o777); !errors.Is(err, fault.Unavailable) {
		t.Errorf("with the child gone: %v", err)
	}
}

func TestSightings(t *testing.T) {
	at := func(boot string, device, number uint64, private bool) DirIdentity {
		return DirIdentity{Boot: boot, Inode: Inode{device, number}, Private: private}
	}
	for what, c := range map[string]struct {
		a, b DirIdentity
		same bool
	}{
		"one host":                  {at("a", 1, 2, true), at("a", 1, 2, true), true},
		"a private mount":           {at("a", 1, 2, true), at("a", 7, 2, true), false},
		"two hosts of one image":    {at("a", 1, 2, true), at("b", 1, 2, true), false},
		"a shared file system":      {at("a", 1, 9, false), at("b", 7, 9, false), true},
		"its server":                {at("a", 1, 9, true), at("b", 7, 9, false), true},
		"one that is not mounted":   {at("a", 1, 9, false), at("b", 7, 2, true), false},
		"another shared filesystem": {at("a", 1, 9, false), at("b", 1, 8, false), false},
	} {
		if c.a.Same(c.b) != c.same || c.b.Same(c.a) != c.same {
			t.Errorf("%s: want %v", what, c.same)
		}
	}
}
