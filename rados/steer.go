package rados

import (
	"fmt"
	"math"
	"slices"
	"sync"

	"nlda/internal/store"
)

const (
	// mostShards is the most shards that a stripe can have.
	mostShards = 256
	// keptScans is how many stripes can be steered at once without repeating any work. A scan takes 4 bytes for each OSD.
	keptScans = 64
)

// steering finds keys that lead to chosen disks, for one survey. It is safe for concurrent use.
type steering struct {
	hasher *keyHasher
	// numbers counts the disks that take writes, from 1. byGroup has the number of each group's disk, or 0 if the group takes no
	// writes. It is compact because a scan reads it at random.
	numbers map[store.DiskID]int32
	byGroup []int32

	mu    sync.Mutex
	scans []*keyScan // the latest, oldest first
}

func (s *survey) newSteering() *steering {
	st := &steering{hasher: s.hasher, numbers: map[store.DiskID]int32{}, byGroup: make([]int32, len(s.Groups))}
	byOSD := map[int32]int32{}
	for n, g := range s.Groups {
		if !s.takesWrites(n) {
			continue
		}
		if byOSD[g.Home] == 0 {
			number := int32(len(byOSD) + 1)
			byOSD[g.Home], st.numbers[diskID(g.Home)] = number, number
		}
		st.byGroup[n] = byOSD[g.Home]
	}
	return st
}

// steer returns a location on a disk for a shard. All of the disk's groups are equally likely. The location depends only on the
// name and the group map, so a second write of that name reaches the same object, and fails.
func (s *survey) steer(disk store.DiskID, name store.ShardName) (store.Location, error) {
	st := s.steering()
	number, ok := st.numbers[disk]
	if !ok {
		return store.Location{}, fmt.Errorf("%w: it has no placement group that takes writes", store.ErrDiskDown)
	}
	k := st.keyFor(number, name)
	return store.Location{Disk: disk, Slot: slotOf(k, s.Groups[s.groupOf(k)].Generation)}, nil
}

// keyFor returns the first key that leads to a disk, counting from a hash of the shard's name.
//
// That takes about as many hashes as there are disks. So the shards of a stripe leave their index out of the name, and share one
// scan of the keys. There are two exceptions. A later copy has a random number in its name, and so nothing to share. And where
// disks are few, one of them may get several shards of a stripe, which should not all be in one group.
func (st *steering) keyFor(disk int32, name store.ShardName) key {
	if name.Copy != 0 || len(st.numbers) <= mostShards {
		return st.find(st.newScan(startOf(name)), disk)
	}
	name.Index = 0
	return st.find(st.sharedScan(startOf(name)), disk)
}

func startOf(name store.ShardName) key { return key(hashName([]byte(name.String()))) &^ (keyBatch - 1) }

// keyScan is a pass over the keys from start on, which notes the first key that leads to each disk.
type keyScan struct {
	start key

	mu     sync.Mutex
	passed uint32   // how many keys it has tried
	first  []uint32 // by the disk's number: how far its first key is from start, or notFound
}

const notFound = math.MaxUint32

func (st *steering) newScan(start key) *keyScan {
	return &keyScan{start: start, first: slices.Repeat([]uint32{notFound}, len(st.numbers)+1)}
}

func (st *steering) sharedScan(start key) *keyScan {
	st.mu.Lock()
	defer st.mu.Unlock()
	for _, scan := range slices.Backward(st.scans) {
		if scan.start == start {
			return scan
		}
	}
	if len(st.scans) == keptScans {
		st.scans = slices.Delete(st.scans, 0, 1)
	}
	scan := st.newScan(start)
	st.scans = append(st.scans, scan)
	return scan
}

// find continues a scan until it has a key for the disk.
func (st *steering) find(scan *keyScan, disk int32) key {
	scan.mu.Lock()
	defer scan.mu.Unlock()
	for scan.first[disk] == notFound {
		batch := st.hasher.groupsFrom(scan.start+key(scan.passed), len(st.byGroup))
		for i, n := range batch { // in a loop of their own, these reads wait for memory together
			batch[i] = st.byGroup[n]
		}
		for i, number := range batch {
			scan.first[number] = min(scan.first[number], scan.passed+uint32(i))
		}
		scan.passed += keyBatch
	}
	return scan.start + key(scan.first[disk])
}
