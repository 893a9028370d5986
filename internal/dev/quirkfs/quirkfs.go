// Package quirkfs mounts, for a test or a benchmark, a view of a directory that behaves like a network file system. A change that the test
// makes to the directory itself looks like a change by another host. It needs root, but no installed software.
package quirkfs

import (
	"errors"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hanwen/go-fuse/v2/fs"
	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"nlda/internal/dev/cephtest"
)

// Quirks are the ways in which a mount differs from the directory behind it.
type Quirks struct {
	// Caches has the kernel keep names, missing names, attributes, listings and data for longer than any test runs.
	Caches bool
	// FalseHoles makes SEEK_DATA say that no data follows a hole, as some releases of GPFS did.
	FalseHoles bool
	// Migrated gives every file no blocks, as when it has been moved to tape.
	Migrated bool
	// Released gives every file one block, as Lustre does when it has been moved to tape.
	Released bool
	// ReadsThatMoveCTime is how many reads, from the first on, change the ctime of every file, as a fetch from tape may.
	ReadsThatMoveCTime int64
	// HiddenHoles counts holes as blocks and reports them as data, as CephFS does.
	HiddenHoles bool
	// NoModes refuses chmod, and NoLinks refuses hard links, as exFAT does.
	NoModes, NoLinks bool
	// Xattr is an extended attribute that everything has, with the value XattrValue, and that can be set.
	Xattr      string
	XattrValue []byte
	// Latency is added to each call. The kernel then keeps names and attributes for a second.
	Latency time.Duration
	// BeforeCall, if set, is called before each call that has a Latency.
	BeforeCall func()
	// FrozenStamps gives everything the same mtime and ctime for ever, as the coarsest of clocks would.
	FrozenStamps bool
	// WholeSeconds cuts the time stamps to seconds, and sets them an hour back, as a Lustre server with a wrong clock would.
	WholeSeconds bool
	// CoarseStamps only cuts them to seconds.
	CoarseStamps bool
	// DriftingDirs gives a directory another size each time that it is asked, as CephFS does after a write.
	DriftingDirs bool
}

// FS is a mounted view.
type FS struct {
	quirks Quirks
	drift  atomic.Uint64
	read   atomic.Int64
	reads  atomic.Int64
	onRead atomic.Pointer[func()]
	at     string
	server *fuse.Server

	mu        sync.Mutex
	valuesSet []string
	inFlight  int
	traffic   Traffic
}

// Mount creates the directory at, and mounts a view of the directory back on it until the test ends. Without FUSE it skips
// the test, except in CI. No process that the test starts may have its working directory in the mount, because the test's
// process serves the mount and cannot answer while it forks.
func Mount(t *testing.T, back, at string, quirks Quirks) *FS {
	t.Helper()
	mounted, err := Start(back, at, quirks)
	cephtest.Need(t, "FUSE, and the right to mount it", err)
	t.Cleanup(func() {
		if err := mounted.Unmount(); err != nil {
			t.Error(err)
		}
	})
	return mounted
}

// Start is Mount outside of a test. The caller unmounts the view.
func Start(back, at string, quirks Quirks) (*FS, error) {
	if err := errors.Join(os.MkdirAll(back, 0o755), os.MkdirAll(at, 0o755)); err != nil {
		return nil, err
	}
	root, err := fs.NewLoopbackRoot(back)
	if err != nil {
		return nil, err
	}
	var keep time.Duration
	if quirks.Caches {
		keep = time.Hour
	} else if quirks.Latency > 0 {
		keep = time.Second
	}
	opts := &fs.Options{EntryTimeout: &keep, AttrTimeout: &keep, NegativeTimeout: &keep, NullPermissions: true, MountOptions: fuse.MountOptions{
		Name: "quirkfs", AllowOther: true, DirectMountStrict: true, DisableReadDirPlus: true, ExplicitDataCacheControl: true, MaxBackground: 256,
		DisabledCapabilities: fuse.CAP_PASSTHROUGH | fuse.CAP_AUTO_INVAL_DATA,
	}}
	mounted := &FS{quirks: quirks, at: at}
	var served fuse.RawFileSystem = &quirky{fs.NewNodeFS(root, opts), mounted}
	if quirks.Latency > 0 {
		served = distant{served, mounted}
	}
	if mounted.server, err = fuse.NewServer(served, at, &opts.MountOptions); err != nil {
		return nil, err
	}
	go mounted.server.Serve()
	return mounted, mounted.server.WaitMount()
}

// Unmount ends the view.
func (f *FS) Unmount() error {
	if f.server.Unmount() == nil {
		return nil
	}
	// A daemon may not have closed its last file yet.
	err := unix.Unmount(f.at, unix.MNT_FORCE|unix.MNT_DETACH)
	f.server.Wait()
	return err
}

// ValuesSet returns the values that Quirks.Xattr has been given so far.
func (f *FS) ValuesSet() []string {
	f.mu.Lock()
	defer f.mu.Unlock()
	return slices.Clone(f.valuesSet)
}

// BytesRead returns how much data the kernel has asked for so far.
func (f *FS) BytesRead() int64 { return f.read.Load() }

// AfterNextRead has the next read of any file call a function before it returns its data.
func (f *FS) AfterNextRead(do func()) { f.onRead.Store(&do) }
