package mounts

import (
	"log/slog"
	"maps"
	"slices"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

// HungTicks is how many ticks a probe may go unanswered before its file system counts as hung. Time is counted in ticks, and not
// read from a clock, so that a pause of this whole process does not look like a hang.
const HungTicks = 15

// Watch knows which of this host's file systems hang. It probes one only when asked to, and has at most one probe of each under
// way. It is safe for concurrent use.
type Watch struct {
	tick time.Duration
	log  *slog.Logger

	mu      sync.Mutex
	probing map[string]bool   // by device
	hung    map[string]string // the mount point, by device
}

// NewWatch returns a Watch that logs each hang, and its end.
func NewWatch(tick time.Duration, log *slog.Logger) *Watch {
	return &Watch{tick: tick, log: log, probing: map[string]bool{}, hung: map[string]string{}}
}

// Tick returns the length of a tick.
func (w *Watch) Tick() time.Duration { return w.tick }

// Hung returns the mount points of the file systems that hang, in order.
func (w *Watch) Hung() []string {
	w.mu.Lock()
	defer w.mu.Unlock()
	return slices.Sorted(maps.Values(w.hung))
}

// hungAt returns the mount point that a device is listed under in Hung, or "" if it is not.
func (w *Watch) hungAt(device string) string {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.hung[device]
}

// startProbe begins a probe of a file system, unless one is under way.
func (w *Watch) startProbe(m mount) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if !w.probing[m.device] {
		w.probing[m.device] = true
		go w.probe(m)
	}
}

// probe asks a file system something, and lists it as hung for as long as the answer is overdue.
func (w *Watch) probe(m mount) {
	answered := make(chan struct{})
	go func() {
		defer close(answered)
		ask(m.point)
	}()
	defer func() {
		w.mu.Lock()
		defer w.mu.Unlock()
		delete(w.probing, m.device)
		delete(w.hung, m.device)
	}()
	for ticks := 1; ; ticks++ {
		select {
		case <-answered:
			if ticks > HungTicks {
				w.log.Info("a file system answers again", "mount", m.point)
			}
			return
		case <-time.After(w.tick):
		}
		if ticks == HungTicks {
			w.log.Error("a file system hangs, so its work is left to other daemons", "mount", m.point)
			w.mu.Lock()
			w.hung[m.device] = m.point
			w.mu.Unlock()
		} else if ticks > HungTicks && readTable()[m.point] != m.device { // after `umount -l`, the answer may never come
			w.log.Info("a file system that hung has been unmounted", "mount", m.point)
			return
		}
	}
}

// ask makes two calls that a network file system passes to its servers, and that wait for no file's data or lock. Both are needed:
// a client that holds a lease on the directory can answer statx itself, and CephFS answers statfs without its metadata server. An
// error is an answer too.
func ask(point string) {
	_ = unix.Statfs(point, new(unix.Statfs_t))
	_ = unix.Statx(unix.AT_FDCWD, point, unix.AT_STATX_FORCE_SYNC|unix.AT_NO_AUTOMOUNT, unix.STATX_BASIC_STATS, new(unix.Statx_t))
}
