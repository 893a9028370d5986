package mount

import (
	"context"
	"sync"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"nlda/fta"
)

const (
	// A figure is used again for spaceValidity, or for restFactor times as long as it took to get.
	spaceValidity = 5 * time.Second
	restFactor    = 4
	// spaceWait is the longest that a statfs waits. df asks every mount, so an archive that is down would otherwise hang it for everyone.
	spaceWait = 2 * time.Second
	// maxSpaces bounds the directories that have a figure.
	maxSpaces = 1000
	// spaceUnit is the size of a block, as statfs counts them.
	spaceUnit = 4096
)

// spaces has the room in the directories for which it was asked of late, by their names in the FS. It makes one call at a time, since in
// format 1 a call walks all that is under a quota.
type spaces struct {
	mu     sync.Mutex
	byName map[string]space
	// asking, unless it is nil, is closed when the call that is under way ends.
	asking chan struct{}
}

type space struct {
	fta.FSSpace
	validUntil time.Time
}

// spaceOf returns the room in a directory. If the archive does not answer in time, that is the last figure, or else zero for unknown.
func (s *server) spaceOf(name string) fta.FSSpace {
	for deadline := time.After(spaceWait); ; {
		last, asking := s.lastSpace(name)
		if asking == nil {
			return last
		}
		select {
		case <-asking:
		case <-deadline:
			return last
		}
	}
}

// lastSpace returns a directory's last figure. If that is too old, it also returns the end of a call to wait for.
func (s *server) lastSpace(name string) (_ fta.FSSpace, asking <-chan struct{}) {
	all := &s.spaces
	all.mu.Lock()
	defer all.mu.Unlock()
	last := all.byName[name]
	if time.Now().Before(last.validUntil) {
		return last.FSSpace, nil
	}
	if all.asking == nil {
		all.asking = make(chan struct{})
		go s.askForSpace(name, last.FSSpace)
	}
	return last.FSSpace, all.asking
}

func (s *server) askForSpace(name string, last fta.FSSpace) {
	began := time.Now()
	now, err := s.fs.Space(context.Background(), name)
	validUntil := time.Now().Add(max(spaceValidity, restFactor*time.Since(began)))
	if err != nil {
		now, validUntil = last, time.Now().Add(spaceValidity)
	}
	if statusOf(err) == fuse.EIO {
		s.log.failure("statfs", name, 0, err)
	}
	all := &s.spaces
	all.mu.Lock()
	defer all.mu.Unlock()
	if len(all.byName)%maxSpaces == 0 {
		all.byName = map[string]space{}
	}
	all.byName[name] = space{now, validUntil}
	close(all.asking)
	all.asking = nil
}

func (s *server) StatFs(_ <-chan struct{}, h *fuse.InHeader, out *fuse.StatfsOut) fuse.Status {
	n, _, err := s.nodes.get(h.NodeId)
	if err != nil {
		return statusOf(err)
	}
	room := s.spaceOf(s.nodes.quotaAbove(n).path)
	free := uint64(room.FreeBytes / spaceUnit)
	*out = fuse.StatfsOut{
		Bsize: spaceUnit, Frsize: spaceUnit, Blocks: uint64((room.Bytes + spaceUnit - 1) / spaceUnit), Bfree: free, Bavail: free,
		Files: uint64(room.Files), Ffree: uint64(room.FreeFiles), NameLen: unix.NAME_MAX,
	}
	return fuse.OK
}
