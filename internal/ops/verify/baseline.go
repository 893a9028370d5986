package verify

import (
	"encoding/binary"
	"sync"

	"nlda/internal/base/spill"
	"nlda/internal/catalog"
	"nlda/internal/host/posix"
)

// baseline is the state of one path, on both sides, when the comparison first saw it. recheck compares the path with it at the end.
// Its fields are exported for encoding/binary.
type baseline struct {
	Inode           posix.Inode
	Mode, UID, GID  uint32
	Size, Allocated int64
	MTime, CTime    catalog.Time
	Restless        bool

	Version catalog.Version
	Dir     catalog.ID
	// Failed says that the path has been reported as failed, so recheck skips it.
	Failed bool
}

func newBaseline(st posix.Stat, e *catalog.Entry) baseline {
	return baseline{
		Inode: st.Inode, Mode: st.Mode, UID: st.UID, GID: st.GID, Size: st.Size, Allocated: st.Allocated,
		MTime: catalog.TimeOf(st.MTime), CTime: catalog.TimeOf(st.CTime), Restless: st.Restless, Version: e.Version, Dir: e.Dir,
	}
}

func (b *baseline) stat() posix.Stat {
	return posix.Stat{
		Inode: b.Inode, Mode: b.Mode, UID: b.UID, GID: b.GID, Size: b.Size, Allocated: b.Allocated,
		MTime: b.MTime.Time(), CTime: b.CTime.Time(), Restless: b.Restless,
	}
}

// sameFile reports whether a local file is the one that was seen, with the same type, mode and owner.
func (b *baseline) sameFile(now posix.Stat) bool {
	return b.Inode == now.Inode && b.Mode == now.Mode && b.UID == now.UID && b.GID == now.GID
}

// sameEntry reports whether an entry, which may be nil, is the one that was seen.
func (b *baseline) sameEntry(now *catalog.Entry) bool {
	return now != nil && now.Is(&catalog.Entry{Version: b.Version, Dir: b.Dir})
}

// baselines holds any number of baselines by their local paths. It is safe for concurrent use.
type baselines struct {
	mu     sync.Mutex
	byPath *spill.Map
}

func newBaselines() *baselines { return &baselines{byPath: spill.NewMap(spill.Budget)} }

func (t *baselines) close() { t.byPath.Close() }

func (t *baselines) put(local string, b baseline) error {
	value, err := binary.Append(nil, binary.LittleEndian, &b)
	if err != nil {
		return err
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.byPath.Put("/"+local, value)
}

// get returns nil for a path that was not seen.
func (t *baselines) get(local string) (*baseline, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	value, err := t.byPath.Get("/" + local)
	if err != nil || value == nil {
		return nil, err
	}
	b := new(baseline)
	_, err = binary.Decode(value, binary.LittleEndian, b)
	return b, err
}
