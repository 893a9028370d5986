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
	// spaceValidity is how long a figure is used again.
	spaceValidity = 5 * time.Second
	// spaceWait is the longest that a statfs waits. df asks every mount, so an archive that is down would otherwise hang it for everyone.
	spaceWait = 2 * time.Second
	// maxSpaces bounds the directories that have a figure.
	maxSpaces = 1000
	// spaceUnit is the size of a block, as statfs counts them.
	spaceUnit = 4096
)

// spaces has the room in the directories for which it was asked of late, by their names in the FS.
type spaces struct {
	mu     sync.Mutex
	byName map[string]*space
}

// space is guarded by the mutex of spaces.
type space struct {
	last fta.FSSpace
	at   time.Time
	// asking, unless it is nil, is closed when the call that is under way ends.
	asking chan struct{}
}

// spaceOf returns the room in a directory. If the archive does not answer in time, that is the last figure, or else zero for unknown.
func (s *server) spaceOf(name string) fta.FSSpace {
	all := &s.spaces
	all.mu.Lock()
	defer all.mu.Unlock()
	if all.byName[name] == nil {
		if len(all.byName)%maxSpaces == 0 {
			all.byName = map[string]*space{}
		}
		all.byName[name] = new(space)
	}
	one := all.byName[name]
	if time.Since(one.at) < spaceValidity {
		return one.last
	}
	if one.asking == nil {
		one.asking = make(chan struct{})
		go s.askForSpace(name, one)
	}
	asking := one.asking
	all.mu.Unlock()
	select {
	case <-asking:
	case <-time.After(spaceWait):
	}
	all.mu.Lock()
	return one.last
}

func (s *server) askForSpace(name string, one *space) {
	now, err := s.fs.Space(context.Background(), name)
	s.spaces.mu.Lock()
	defer s.spaces.mu.Unlock()
	if err == nil {
		one.last, one.at = now, time.Now()
	} else if statusOf(err) == fuse.EIO {
		s.log.failure("statfs", name, 0, err)
	}
	close(one.asking)
	one.asking = nil
}

func (s *server) StatFs(_ <-chan struct{}, h *fuse.InHeader, out *fuse.StatfsOut) fuse.Status {
	n, was, err := s.nodes.get(h.NodeId)
	if err != nil {
		return statusOf(err)
	}
	if was.info.Type != fta.TypeDir {
		n = n.parent
	}
	room := s.spaceOf(n.path)
	free := uint64(room.FreeBytes / spaceUnit)
	*out = fuse.StatfsOut{
		Bsize: spaceUnit, Frsize: spaceUnit, Blocks: uint64((room.Bytes + spaceUnit - 1) / spaceUnit), Bfree: free, Bavail: free,
		Files: uint64(room.Files), Ffree: uint64(room.FreeFiles), NameLen: unix.NAME_MAX,
	}
	return fuse.OK
}
