package mounts

import (
	"slices"
	"sync"
	"sync/atomic"
)

// Route is the file systems that some paths lead through. They are looked for only once there is a reason to suspect a hang, so
// a Route costs healthy work no call. It is safe for concurrent use.
type Route struct {
	watch    *Watch
	paths    []string
	readlink Readlink
	followed atomic.Bool

	mu     sync.Mutex
	mounts []mount
}

// Route returns the route of some absolute paths.
func (w *Watch) Route(paths []string, readlink Readlink) *Route {
	return &Route{watch: w, paths: paths, readlink: readlink}
}

// KnownHung returns the mount point of a file system on the route that is already known to hang, or "". It blocks if it meets one
// that hangs but is not known to yet, which Probe can then find.
func (r *Route) KnownHung() string {
	if len(r.watch.Hung()) > 0 && !r.followed.Swap(true) {
		r.follow()
	}
	return r.hung()
}

// Probe is like KnownHung, but never blocks. It starts a probe of each file system on the route, so call it once a tick for as long
// as work on the route stands still.
func (r *Route) Probe() string {
	if !r.followed.Swap(true) {
		go r.follow()
	}
	for _, m := range r.found() {
		r.watch.startProbe(m)
	}
	return r.hung()
}

// follow finds the file systems. If it blocks, it has already listed the one that it waits for.
func (r *Route) follow() {
	devices := readTable()
	for _, path := range r.paths {
		for at := range resolve(path, r.readlink) {
			m := mount{at, devices[at]}
			if m.device == "" || slices.Contains(r.found(), m) {
				continue
			}
			r.mu.Lock()
			r.mounts = append(r.mounts, m)
			r.mu.Unlock()
			if r.watch.hungAt(m.device) != "" {
				return
			}
		}
	}
}

func (r *Route) found() []mount {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.mounts // which is only ever appended to
}

func (r *Route) hung() string {
	for _, m := range r.found() {
		if point := r.watch.hungAt(m.device); point != "" {
			return point
		}
	}
	return ""
}
