package memstore

import (
	"sync"

	"nlda/internal/store"
)

// Disks is a set of disks. A disk exists, empty, from the first time that it is named.
type Disks struct {
	mu   sync.Mutex
	byID map[store.DiskID]*disk
}

type disk struct {
	down, full bool
	shards     map[store.ShardName][]byte
	notes      []string
}

// NewDisks returns disks that are all up and empty.
func NewDisks() *Disks { return &Disks{byID: map[store.DiskID]*disk{}} }

func (d *Disks) locked(id store.DiskID, use func(*disk)) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.byID[id] == nil {
		d.byID[id] = &disk{shards: map[store.ShardName][]byte{}}
	}
	use(d.byID[id])
}

// SetDown takes a disk out of reach, or brings it back.
func (d *Disks) SetDown(id store.DiskID, down bool) { d.locked(id, func(k *disk) { k.down = down }) }

// SetFull makes a disk refuse new shards, or take them again.
func (d *Disks) SetFull(id store.DiskID, full bool) { d.locked(id, func(k *disk) { k.full = full }) }

// Names returns the shards on a disk, also if it is down.
func (d *Disks) Names(id store.DiskID) (names []store.ShardName) {
	d.locked(id, func(k *disk) {
		for name := range k.shards {
			names = append(names, name)
		}
	})
	return names
}

// Damage replaces a shard's bytes by what change returns. The shard is gone if that is nil, and unreadable if it is empty.
func (d *Disks) Damage(id store.DiskID, name store.ShardName, change func(data []byte) []byte) {
	d.locked(id, func(k *disk) {
		if len(k.shards[name]) == 0 {
			return
		}
		k.shards[name] = change(k.shards[name])
		if k.shards[name] == nil {
			delete(k.shards, name)
		}
	})
}
