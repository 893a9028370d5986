package quirkfs

import (
	"os"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/hanwen/go-fuse/v2/fs"
	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"nlda/internal/dev/cephtest"
)

// Call is a kind of request to a file system.
type Call int

// The calls that a Hanging can wait for.
const (
	Read Call = iota
	Write
	Unlink
	other
)

// Hanging is a mounted view whose calls can be made to wait. No signal ends such a wait, not even SIGKILL.
type Hanging struct {
	mu      sync.Mutex
	changed sync.Cond
	// trigger has the calls that set frozen. slow has those that wait even while it is not set.
	trigger, slow []Call
	frozen        bool
	waiting       int
	probes        int
}

// MountHanging is like Mount, for a view that caches no names or attributes, and can hang. The test's own process must keep no
// file open in it. It thaws when the test ends.
func MountHanging(t *testing.T, back, at string) *Hanging {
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
	opts := &fs.Options{EntryTimeout: new(time.Duration), AttrTimeout: new(time.Duration), NullPermissions: true, MountOptions: fuse.MountOptions{
		Name: "quirkfs", AllowOther: true, DirectMountStrict: true, DisableReadDirPlus: true, DisabledCapabilities: fuse.CAP_PASSTHROUGH,
	}}
	h := new(Hanging)
	h.changed.L = &h.mu
	server, err := fuse.NewServer(gated{fs.NewNodeFS(root, opts), h}, at, &opts.MountOptions)
	cephtest.Need(t, "FUSE, and the right to mount it", err)
	go server.Serve()
	go func() { // before any cleanup, which may wait for a process that is stuck here
		<-t.Context().Done()
		h.Thaw()
	}()
	t.Cleanup(func() {
		if err := unix.Unmount(at, unix.MNT_FORCE|unix.MNT_DETACH); err != nil {
			t.Error(err)
		}
		server.Wait()
	})
	if err := server.WaitMount(); err != nil {
		t.Fatal(err)
	}
	return h
}

func (h *Hanging) locked(do func()) {
	h.mu.Lock()
	defer h.mu.Unlock()
	do()
	h.changed.Broadcast()
}

// FreezeAt makes all calls wait from the next one of some kinds on, as when the file system's client hangs.
func (h *Hanging) FreezeAt(calls ...Call) { h.locked(func() { h.trigger = calls }) }

// Delay makes only some kinds of call wait, as a read does for a file that is on tape.
func (h *Hanging) Delay(calls ...Call) { h.locked(func() { h.slow = calls }) }

// Thaw lets all calls go on.
func (h *Hanging) Thaw() { h.locked(func() { h.trigger, h.slow, h.frozen = nil, nil, false }) }

// Waiting counts the calls that wait.
func (h *Hanging) Waiting() (n int) {
	h.locked(func() { n = h.waiting })
	return n
}

// Probes counts the calls of statfs that have been answered.
func (h *Hanging) Probes() (n int) {
	h.locked(func() { n = h.probes })
	return n
}

func (h *Hanging) pass(call Call) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.frozen = h.frozen || slices.Contains(h.trigger, call)
	h.waiting++
	for h.frozen || slices.Contains(h.slow, call) {
		h.changed.Wait()
	}
	h.waiting--
}

// gated makes the calls of a loopback file system pass a Hanging first.
type gated struct {
	fuse.RawFileSystem
	*Hanging
}

func (g gated) StatFs(cancel <-chan struct{}, in *fuse.InHeader, out *fuse.StatfsOut) fuse.Status {
	g.pass(other)
	g.locked(func() { g.probes++ })
	return g.RawFileSystem.StatFs(cancel, in, out)
}

func (g gated) Lookup(cancel <-chan struct{}, in *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	g.pass(other)
	return g.RawFileSystem.Lookup(cancel, in, name, out)
}

// GetAttr gives the root the inode number 1, as CephFS does.
func (g gated) GetAttr(cancel <-chan struct{}, in *fuse.GetAttrIn, out *fuse.AttrOut) fuse.Status {
	g.pass(other)
	status := g.RawFileSystem.GetAttr(cancel, in, out)
	if in.NodeId == fuse.FUSE_ROOT_ID {
		out.Ino = 1
	}
	return status
}

// Statx is not supported, so that all attributes come through GetAttr.
func (g gated) Statx(<-chan struct{}, *fuse.StatxIn, *fuse.StatxOut) fuse.Status { return fuse.ENOSYS }

// Flush comes with each close of a descriptor, in any process that has a copy of it.
func (g gated) Flush(cancel <-chan struct{}, in *fuse.FlushIn) fuse.Status {
	g.pass(other)
	return g.RawFileSystem.Flush(cancel, in)
}

func (g gated) Read(cancel <-chan struct{}, in *fuse.ReadIn, buf []byte) (fuse.ReadResult, fuse.Status) {
	g.pass(Read)
	return g.RawFileSystem.Read(cancel, in, buf)
}

func (g gated) Write(cancel <-chan struct{}, in *fuse.WriteIn, data []byte) (uint32, fuse.Status) {
	g.pass(Write)
	return g.RawFileSystem.Write(cancel, in, data)
}

func (g gated) Unlink(cancel <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	g.pass(Unlink)
	return g.RawFileSystem.Unlink(cancel, in, name)
}

// Writev is not supported, so that all data comes through Write.
func (g gated) Writev(<-chan struct{}, *fuse.WriteIn, [][]byte) (uint32, fuse.Status) {
	return 0, fuse.ENOSYS
}
