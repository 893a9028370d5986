package quirkfs

import (
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
)

// Traffic counts the calls that have waited for Quirks.Latency.
type Traffic struct {
	Calls int
	// MostAtOnce is the most that have waited together.
	MostAtOnce int
}

// TakeTraffic returns the traffic since it was last called.
func (f *FS) TakeTraffic() Traffic {
	f.mu.Lock()
	defer f.mu.Unlock()
	so := f.traffic
	f.traffic = Traffic{}
	return so
}

// distant makes each call that would need a server wait for a round trip. The close of a file does not, since its caller does not wait.
type distant struct {
	fuse.RawFileSystem
	fs *FS
}

// afterTrip waits for a round trip, and returns the file system that is to answer.
func (d distant) afterTrip() fuse.RawFileSystem {
	change := func(calls, inFlight int) {
		f := d.fs
		f.mu.Lock()
		defer f.mu.Unlock()
		f.inFlight += inFlight
		f.traffic = Traffic{f.traffic.Calls + calls, max(f.traffic.MostAtOnce, f.inFlight)}
	}
	if before := d.fs.quirks.BeforeCall; before != nil {
		before()
	}
	change(1, 1)
	time.Sleep(d.fs.quirks.Latency)
	change(0, -1)
	return d.RawFileSystem
}

// GetXAttr answers at once the question that the kernel asks before each write, as a real client does from its cache.
func (d distant) GetXAttr(cancel <-chan struct{}, in *fuse.InHeader, name string, to []byte) (uint32, fuse.Status) {
	if name == "security.capability" {
		return d.RawFileSystem.GetXAttr(cancel, in, name, to)
	}
	return d.afterTrip().GetXAttr(cancel, in, name, to)
}

// Writev is not supported, so that all writes come through Write.
func (d distant) Writev(<-chan struct{}, *fuse.WriteIn, [][]byte) (uint32, fuse.Status) {
	return 0, fuse.ENOSYS
}

// CopyFileRange is not supported, since it would move data without a wait.
func (d distant) CopyFileRange(<-chan struct{}, *fuse.CopyFileRangeIn) (uint32, fuse.Status) {
	return 0, fuse.ENOSYS
}

func (d distant) Lookup(cancel <-chan struct{}, in *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	return d.afterTrip().Lookup(cancel, in, name, out)
}

func (d distant) GetAttr(cancel <-chan struct{}, in *fuse.GetAttrIn, out *fuse.AttrOut) fuse.Status {
	return d.afterTrip().GetAttr(cancel, in, out)
}

func (d distant) SetAttr(cancel <-chan struct{}, in *fuse.SetAttrIn, out *fuse.AttrOut) fuse.Status {
	return d.afterTrip().SetAttr(cancel, in, out)
}

func (d distant) Mknod(cancel <-chan struct{}, in *fuse.MknodIn, name string, out *fuse.EntryOut) fuse.Status {
	return d.afterTrip().Mknod(cancel, in, name, out)
}

func (d distant) Mkdir(cancel <-chan struct{}, in *fuse.MkdirIn, name string, out *fuse.EntryOut) fuse.Status {
	return d.afterTrip().Mkdir(cancel, in, name, out)
}

func (d distant) Unlink(cancel <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	return d.afterTrip().Unlink(cancel, in, name)
}

func (d distant) Rmdir(cancel <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	return d.afterTrip().Rmdir(cancel, in, name)
}

func (d distant) Rename(cancel <-chan struct{}, in *fuse.RenameIn, from, to string) fuse.Status {
	return d.afterTrip().Rename(cancel, in, from, to)
}

func (d distant) Link(cancel <-chan struct{}, in *fuse.LinkIn, name string, out *fuse.EntryOut) fuse.Status {
	return d.afterTrip().Link(cancel, in, name, out)
}

func (d distant) Symlink(cancel <-chan struct{}, in *fuse.InHeader, target, name string, out *fuse.EntryOut) fuse.Status {
	return d.afterTrip().Symlink(cancel, in, target, name, out)
}

func (d distant) Readlink(cancel <-chan struct{}, in *fuse.InHeader) ([]byte, fuse.Status) {
	return d.afterTrip().Readlink(cancel, in)
}

func (d distant) ListXAttr(cancel <-chan struct{}, in *fuse.InHeader, to []byte) (uint32, fuse.Status) {
	return d.afterTrip().ListXAttr(cancel, in, to)
}

func (d distant) SetXAttr(cancel <-chan struct{}, in *fuse.SetXAttrIn, name string, value []byte) fuse.Status {
	return d.afterTrip().SetXAttr(cancel, in, name, value)
}

func (d distant) RemoveXAttr(cancel <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	return d.afterTrip().RemoveXAttr(cancel, in, name)
}

func (d distant) Create(cancel <-chan struct{}, in *fuse.CreateIn, name string, out *fuse.CreateOut) fuse.Status {
	return d.afterTrip().Create(cancel, in, name, out)
}

func (d distant) Open(cancel <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	return d.afterTrip().Open(cancel, in, out)
}

func (d distant) Read(cancel <-chan struct{}, in *fuse.ReadIn, buf []byte) (fuse.ReadResult, fuse.Status) {
	return d.afterTrip().Read(cancel, in, buf)
}

func (d distant) Write(cancel <-chan struct{}, in *fuse.WriteIn, data []byte) (uint32, fuse.Status) {
	return d.afterTrip().Write(cancel, in, data)
}

func (d distant) Lseek(cancel <-chan struct{}, in *fuse.LseekIn, out *fuse.LseekOut) fuse.Status {
	return d.afterTrip().Lseek(cancel, in, out)
}

func (d distant) Fsync(cancel <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	return d.afterTrip().Fsync(cancel, in)
}

func (d distant) FsyncDir(cancel <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	return d.afterTrip().FsyncDir(cancel, in)
}

func (d distant) Fallocate(cancel <-chan struct{}, in *fuse.FallocateIn) fuse.Status {
	return d.afterTrip().Fallocate(cancel, in)
}

func (d distant) OpenDir(cancel <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	return d.afterTrip().OpenDir(cancel, in, out)
}

func (d distant) ReadDir(cancel <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	return d.afterTrip().ReadDir(cancel, in, out)
}

func (d distant) StatFs(cancel <-chan struct{}, in *fuse.InHeader, out *fuse.StatfsOut) fuse.Status {
	return d.afterTrip().StatFs(cancel, in, out)
}
