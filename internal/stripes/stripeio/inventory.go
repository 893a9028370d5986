package stripeio

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"iter"
	"sync"

	"nlda/internal/base/parallel"
	"nlda/internal/base/spill"
	"nlda/internal/catalog"
	"nlda/internal/store"
	"nlda/stripe"
)

const (
	inventoryMemory = 24 << 20
	disksAtOnce     = 16
)

// Inventory is a list of the shards that are on the disks, made without the catalog.
type Inventory struct {
	// Unlisted has the error for each disk that could not be listed completely. Lost disks are not listed, and are not in it.
	Unlisted map[store.DiskID]error
	sorter   *spill.Sorter
}

// listedShard is the fixed-size part of a store.ShardInfo, as it is sorted. The disk's id follows it.
type listedShard struct {
	Name store.ShardName
	Slot uint64
	Size int64
}

// NewInventory returns an empty inventory, which the caller closes.
func NewInventory() *Inventory {
	return &Inventory{Unlisted: map[store.DiskID]error{}, sorter: spill.NewSorter(inventoryMemory)}
}

// Add adds shards that were listed elsewhere.
func (inv *Inventory) Add(shards ...store.ShardInfo) error {
	for _, info := range shards {
		value, err := binary.Append(nil, binary.BigEndian, listedShard{info.Name, info.Location.Slot, info.Size})
		if err != nil {
			return err
		}
		value = append(value, info.Location.Disk...)
		if err := inv.sorter.Add(value, value); err != nil {
			return err
		}
	}
	return nil
}

// TakeInventory lists the shards on the given disks. The caller closes the result.
func TakeInventory(ctx context.Context, shards store.Shards, disks []store.Disk) (*Inventory, error) {
	inv := NewInventory()
	var mu sync.Mutex
	note := func(disk store.DiskID, info store.ShardInfo, failure error) error {
		mu.Lock()
		defer mu.Unlock()
		if failure != nil {
			inv.Unlisted[disk] = failure
			return ctx.Err()
		}
		info.Location.Disk = disk
		return inv.Add(info)
	}
	err := parallel.Try(len(disks), disksAtOnce, func(i int) error {
		if disks[i].State == store.Lost {
			return nil
		}
		for info, err := range shards.List(ctx, disks[i].ID) {
			if err := note(disks[i].ID, info, err); err != nil {
				return err
			}
		}
		return nil
	})
	if err != nil {
		inv.Close()
		return nil, err
	}
	return inv, nil
}

// Close frees the inventory's memory and scratch space.
func (inv *Inventory) Close() { inv.sorter.Close() }

// Stripes yields the shards of one stripe at a time, in order of stripe and index.
func (inv *Inventory) Stripes() iter.Seq2[[]store.ShardInfo, error] {
	return func(yield func([]store.ShardInfo, error) bool) {
		var group []store.ShardInfo
		for value, err := range inv.sorter.Values() {
			var l listedShard
			n := 0
			if err == nil {
				n, err = binary.Decode(value, binary.BigEndian, &l)
			}
			if err != nil {
				yield(nil, err)
				return
			}
			if len(group) > 0 && group[0].Name.Stripe != l.Name.Stripe {
				if !yield(group, nil) {
					return
				}
				group = nil
			}
			group = append(group, store.ShardInfo{Name: l.Name, Location: store.Location{Disk: store.DiskID(value[n:]), Slot: l.Slot}, Size: l.Size})
		}
		if len(group) > 0 {
			yield(group, nil)
		}
	}
}

// Holding is one stripe's record together with the shards of it that were found on the disks.
type Holding struct {
	ID     stripe.ID
	Record *catalog.Stripe // nil if there is none
	Shards []store.ShardInfo
}

// Join yields each stripe that has a record or a shard, in order of id. The records are read now, so they are newer than the
// inventory. For a damaged record Join yields an error, leaves out that stripe's shards, and goes on.
func (inv *Inventory) Join(ctx context.Context, c *catalog.Catalog) iter.Seq2[Holding, error] {
	return func(yield func(Holding, error) bool) {
		next, stop := iter.Pull2(inv.Stripes())
		defer stop()
		group, err, more := next()
		damaged := map[stripe.ID]bool{}
		// before yields the stripes that have no record and sort before id. With a nil id it yields all that are left.
		before := func(id []byte) bool {
			for ; more && (err != nil || id == nil || bytes.Compare(group[0].Name.Stripe[:], id) < 0); group, err, more = next() {
				if err != nil {
					yield(Holding{}, err)
					return false
				} else if id := stripe.ID(group[0].Name.Stripe); !damaged[id] && !yield(Holding{ID: id, Shards: group}, nil) {
					return false
				}
			}
			return true
		}
		for record, recordErr := range c.Stripes(ctx) {
			if recordErr != nil {
				bad, goOn := errors.AsType[*catalog.BadStripe](recordErr)
				// Any other error ends the listing. If it went on, all remaining stripes would seem to have no record.
				if !yield(Holding{}, recordErr) || !goOn {
					return
				}
				damaged[bad.ID] = true
				continue
			}
			if !before(record.ID[:]) {
				return
			}
			h := Holding{ID: record.ID, Record: record}
			if more && group[0].Name.Stripe == record.ID {
				h.Shards = group
				group, err, more = next()
			}
			if !yield(h, nil) {
				return
			}
		}
		before(nil)
	}
}

// Names reports whether a stripe record points at this copy of a shard.
func Names(record *catalog.Stripe, shard store.ShardInfo) bool {
	index := int(shard.Name.Index)
	return index < len(record.Shards) && record.Shards[index].Disk != "" && record.Shards[index].Copy == shard.Name.Copy
}
