package jobs

import (
	"slices"
	"sync"

	"nlda/internal/host/posix"
)

// maxDirs bounds the directory identities that a job keeps.
const maxDirs = 1024

// Origin is where a request comes from: this process, or a daemon's client. It is safe for concurrent use.
type Origin struct {
	isClient bool
	// The remaining fields are set only for a client.
	daemon *Daemon
	mu     sync.Mutex
	dirs   []posix.DirIdentity
}

// ThisProcess returns the origin of a request that is not made through a daemon.
func ThisProcess() *Origin { return new(Origin) }

// NewClient returns the origin of one request to the daemon.
func (d *Daemon) NewClient() *Origin { return &Origin{isClient: true, daemon: d} }

// Expect checks that a local directory is the same here as on the host that the request comes from. If the request then submits a
// job, each daemon that works on it repeats the check.
func (o *Origin) Expect(files *posix.Agent, dir posix.DirIdentity) error {
	if err := checkSameDir(files, dir); err != nil {
		return err
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.isClient && len(o.dirs) < maxDirs {
		o.dirs = append(o.dirs, dir)
	}
	return nil
}

func (o *Origin) expected() []posix.DirIdentity {
	o.mu.Lock()
	defer o.mu.Unlock()
	return slices.Clone(o.dirs)
}

// Recheck checks that the directories that Expect has accepted have not been replaced since.
func (o *Origin) Recheck(files *posix.Agent) error { return recheckDirs(files, o.expected()) }
