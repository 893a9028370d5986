// Package quirkfs mounts, for a test, a view of a directory that behaves like a network file system. A change that the test
// makes to the directory itself looks like a change by another host. It needs root, but no installed software.
package quirkfs

import (
	"os"
	"sync/atomic"
	"syscall"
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
	// FrozenStamps gives everything the same mtime and ctime for ever, as the coarsest of clocks would.
	FrozenStamps bool
	// WholeSeconds cuts the time stamps to seconds, and sets them an hour back, as a Lustre server with a wrong clock would.
	WholeSeconds bool
	// DriftingDirs gives a directory another size each time that it is asked, as CephFS does after a write.
	DriftingDirs bool
}

// FS is a mounted view.
type FS struct {
	quirks Quirks
	drift  atomic.Uint64
	read   atomic.Int64
	onRead atomic.Pointer[func()]
}

// Mount creates the directory at, and mounts a view of the directory back on it until the test ends. Without FUSE it skips
// the test, except in CI. No process that the test starts may have its working directory in the mount, because the test's
// process serves the mount and cannot answer while it forks.
func Mount(t *testing.T, back, at string, quirks Quirks) *FS {
	t.Helper()
	for _, dir := range []string{back, at} {
		if err := os.MkdirAll(dir, 0o755); err != nil {
			t.Fatal(err)
		}
	}
	root, err := fs.NewLoopbackRoot(back)
	if err != nil {
		t.Fatal(err)
	}
	var keep time.Duration
	if quirks.Caches {
		keep = time.Hour
	}
	opts := &fs.Options{EntryTimeout: &keep, AttrTimeout: &keep, NegativeTimeout: &keep, NullPermissions: true, MountOptions: fuse.MountOptions{
		Name: "quirkfs", AllowOther: true, DirectMountStrict: true, DisableReadDirPlus: true, ExplicitDataCacheControl: true,
		DisabledCapabilities: fuse.CAP_PASSTHROUGH | fuse.CAP_AUTO_INVAL_DATA,
	}}
	mounted := &FS{quirks: quirks}
	server, err := fuse.NewServer(&quirky{fs.NewNodeFS(root, opts), mounted}, at, &opts.MountOptions)
	cephtest.Need(t, "FUSE, and the right to mount it", err)
	go server.Serve()
	t.Cleanup(func() {
		// A daemon of the test's may not have closed its last file yet.
		if server.Unmount() != nil {
			if err := unix.Unmount(at, unix.MNT_FORCE|unix.MNT_DETACH); err != nil {
				t.Error(err)
			}
			server.Wait()
		}
	})
	if err := server.WaitMount(); err != nil {
		t.Fatal(err)
	}
	return mounted
}

// BytesRead returns how much data the kernel has asked for so far.
func (f *FS) BytesRead() int64 { return f.read.Load() }

// AfterNextRead has the next read of any file call a function before it returns its data.
func (f *FS) AfterNextRead(do func()) { f.onRead.Store(&do) }

// quirky changes the answers of a loopback file system.
type quirky struct {
	fuse.RawFileSystem
	*FS
}

func (q *quirky) distort(attr *fuse.Attr) {
	switch {
	case q.quirks.FrozenStamps:
		attr.Mtime, attr.Mtimensec, attr.Ctime, attr.Ctimensec = 1e9, 1, 1e9, 1
	case q.quirks.WholeSeconds:
		attr.Mtime, attr.Mtimensec, attr.Ctime, attr.Ctimensec = attr.Mtime-3600, 0, attr.Ctime-3600, 0
	}
	if q.quirks.Migrated && attr.IsRegular() {
		attr.Blocks = 0
	}
	if q.quirks.DriftingDirs && attr.IsDir() {
		attr.Size = q.drift.Add(1)
	}
}

func (q *quirky) Lookup(cancel <-chan struct{}, in *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	status := q.RawFileSystem.Lookup(cancel, in, name, out)
	q.distort(&out.Attr)
	return status
}

func (q *quirky) GetAttr(cancel <-chan struct{}, in *fuse.GetAttrIn, out *fuse.AttrOut) fuse.Status {
	status := q.RawFileSystem.GetAttr(cancel, in, out)
	q.distort(&out.Attr)
	return status
}

// Statx is not supported, so that all attributes come through GetAttr.
func (q *quirky) Statx(<-chan struct{}, *fuse.StatxIn, *fuse.StatxOut) fuse.Status {
	return fuse.ENOSYS
}

// Flush is not supported, so that closing a file never waits for this process. A child that it has just forked closes files
// while this process cannot answer.
func (q *quirky) Flush(<-chan struct{}, *fuse.FlushIn) fuse.Status { return fuse.ENOSYS }

func (q *quirky) Open(cancel <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	status := q.RawFileSystem.Open(cancel, in, out)
	if q.quirks.Caches {
		out.OpenFlags |= fuse.FOPEN_KEEP_CACHE
	}
	return status
}

func (q *quirky) OpenDir(cancel <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	status := q.RawFileSystem.OpenDir(cancel, in, out)
	if q.quirks.Caches {
		out.OpenFlags |= fuse.FOPEN_KEEP_CACHE | fuse.FOPEN_CACHE_DIR
	}
	return status
}

func (q *quirky) Read(cancel <-chan struct{}, in *fuse.ReadIn, buf []byte) (fuse.ReadResult, fuse.Status) {
	q.read.Add(int64(in.Size))
	result, status := q.RawFileSystem.Read(cancel, in, buf)
	do := q.onRead.Swap(nil)
	if do == nil || !status.Ok() {
		return result, status
	}
	data, status := result.Bytes(buf) // read the data now, not when the reply is sent
	(*do)()
	return fuse.ReadResultData(data), status
}

func (q *quirky) Lseek(cancel <-chan struct{}, in *fuse.LseekIn, out *fuse.LseekOut) fuse.Status {
	status := q.RawFileSystem.Lseek(cancel, in, out)
	if q.quirks.FalseHoles && status.Ok() && in.Whence == unix.SEEK_DATA && out.Offset > in.Offset {
		return fuse.Status(syscall.ENXIO)
	}
	return status
}
