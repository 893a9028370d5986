package verify

import (
	"encoding/binary"
	"sync"

	"nlda/internal/base/spill"
	"nlda/internal/catalog"
	"nlda/internal/host/posix"
)

// look is what a comparison first saw at one path, on both sides. Its fields are exported for encoding/binary.
type look struct {
	Inode           posix.Inode
	Mode, UID, GID  uint32
	Size, Allocated int64
	MTime, CTime    catalog.Time

	Version catalog.Version
	Dir     catalog.ID
	// Failed says that the path has been reported, and needs no second look.
	Failed bool
}

func newLook(st posix.Stat, e *catalog.Entry) look {
	return look{
		Inode: st.Inode, Mode: st.Mode, UID: st.UID, GID: st.GID, Size: st.Size, Allocated: st.Allocated,
		MTime: catalog.TimeOf(st.MTime), CTime: catalog.TimeOf(st.CTime), Version: e.Version, Dir: e.Dir,
	}
}

func (l *look) stat() posix.Stat {
	return posix.Stat{
		Inode: l.Inode, Mode: l.Mode, UID: l.UID, GID: l.GID, Size: l.Size, Allocated: l.Allocated,
		MTime: l.MTime.Time(), CTime: l.CTime.Time(),
	}
}

// sameFile reports whether a local file is the one that was seen, with the same type, mode and owner.
func (l *look) sameFile(now posix.Stat) bool {
	return l.Inode == now.Inode && l.Mode == now.Mode && l.UID == now.UID && l.GID == now.GID
}

// sameEntry reports whether an entry, which may be nil, is the one that was seen.
func (l *look) sameEntry(now *catalog.Entry) bool {
	return now != nil && now.Is(&catalog.Entry{Version: l.Version, Dir: l.Dir})
}

// looks holds any number of looks by their local paths. It is safe for concurrent use.
type looks struct {
	mu     sync.Mutex
	byPath *spill.Map
}

func newLooks() *looks { return &looks{byPath: spill.NewMap(spill.Budget)} }

func (t *looks) close() { t.byPath.Close() }

func (t *looks) put(local string, l look) error {
	value, err := binary.Append(nil, binary.LittleEndian, &l)
	if err != nil {
		return err
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.byPath.Put("/"+local, value)
}

// get returns nil for a path that was not seen.
func (t *looks) get(local string) (*look, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	value, err := t.byPath.Get("/" + local)
	if err != nil || value == nil {
		return nil, err
	}
	l := new(look)
	_, err = binary.Decode(value, binary.LittleEndian, l)
	return l, err
}
