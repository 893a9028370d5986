// Package foldfs mounts, for a test, a file system that treats several spellings of a name as the same name, as exFAT, SMB
// and APFS do.
package foldfs

import (
	"os"
	"testing"

	"github.com/hanwen/go-fuse/v2/fs"
	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"nlda/internal/dev/cephtest"
	"nlda/internal/dev/treetest"
)

// Mount creates the directory at, and mounts a view of the directory back on it until the test ends. Each name is stored in
// back as spell returns it. Without FUSE it skips the test, except in CI. No process that the test starts may have its
// working directory in the mount, because the test's process serves the mount and cannot answer while it forks.
func Mount(t *testing.T, back, at string, spell func(string) string) {
	t.Helper()
	treetest.Must(t, os.MkdirAll(back, 0o755))
	treetest.Must(t, os.MkdirAll(at, 0o755))
	root, err := fs.NewLoopbackRoot(back)
	treetest.Must(t, err)
	opts := &fs.Options{NullPermissions: true, MountOptions: fuse.MountOptions{
		Name: "foldfs", AllowOther: true, DirectMountStrict: true, DisableReadDirPlus: true, DisabledCapabilities: fuse.CAP_PASSTHROUGH,
	}}
	server, err := fuse.NewServer(folding{fs.NewNodeFS(root, opts), spell}, at, &opts.MountOptions)
	cephtest.Need(t, "FUSE, and the right to mount it", err)
	go server.Serve()
	t.Cleanup(func() {
		if server.Unmount() != nil { // a daemon that was killed may still have a file open
			treetest.Must(t, unix.Unmount(at, unix.MNT_FORCE|unix.MNT_DETACH))
			server.Wait()
		}
	})
	treetest.Must(t, server.WaitMount())
}

// folding respells the names in each request.
type folding struct {
	fuse.RawFileSystem
	spell func(string) string
}

func (f folding) Lookup(cancel <-chan struct{}, in *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	return f.RawFileSystem.Lookup(cancel, in, f.spell(name), out)
}

func (f folding) Create(cancel <-chan struct{}, in *fuse.CreateIn, name string, out *fuse.CreateOut) fuse.Status {
	return f.RawFileSystem.Create(cancel, in, f.spell(name), out)
}

func (f folding) Mknod(cancel <-chan struct{}, in *fuse.MknodIn, name string, out *fuse.EntryOut) fuse.Status {
	return f.RawFileSystem.Mknod(cancel, in, f.spell(name), out)
}

func (f folding) Mkdir(cancel <-chan struct{}, in *fuse.MkdirIn, name string, out *fuse.EntryOut) fuse.Status {
	return f.RawFileSystem.Mkdir(cancel, in, f.spell(name), out)
}

func (f folding) Symlink(cancel <-chan struct{}, in *fuse.InHeader, target, name string, out *fuse.EntryOut) fuse.Status {
	return f.RawFileSystem.Symlink(cancel, in, target, f.spell(name), out)
}

func (f folding) Link(cancel <-chan struct{}, in *fuse.LinkIn, name string, out *fuse.EntryOut) fuse.Status {
	return f.RawFileSystem.Link(cancel, in, f.spell(name), out)
}

func (f folding) Rename(cancel <-chan struct{}, in *fuse.RenameIn, from, to string) fuse.Status {
	return f.RawFileSystem.Rename(cancel, in, f.spell(from), f.spell(to))
}

func (f folding) Unlink(cancel <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	return f.RawFileSystem.Unlink(cancel, in, f.spell(name))
}

func (f folding) Rmdir(cancel <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	return f.RawFileSystem.Rmdir(cancel, in, f.spell(name))
}
