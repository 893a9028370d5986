package stripetest

import (
	"os"
	"slices"

	"nlda/internal/catalog"
	"nlda/internal/store"
	"nlda/internal/store/dirstore"
	"nlda/stripe"
)

// Shard returns the stored bytes of the copy of a shard that a record names.
func (a *Archive) Shard(record *catalog.Stripe, index int) []byte {
	a.t.Helper()
	at, name := record.Address(index)
	data := make([]byte, Layout.ShardSize())
	n, err := a.store.Shards.Read(a.t.Context(), at, name, 0, data)
	a.must(err)
	return data[:n]
}

// Remove deletes shards, and leaves their record as it is.
func (a *Archive) Remove(record *catalog.Stripe, indexes ...int) {
	a.t.Helper()
	for _, index := range indexes {
		at, name := record.Address(index)
		a.must(a.Shards.Delete(a.t.Context(), at, name))
	}
}

// Lose deletes shards, and records them as defects.
func (a *Archive) Lose(record *catalog.Stripe, indexes ...int) {
	a.t.Helper()
	a.Remove(record, indexes...)
	a.Update(record.ID, func(now *catalog.Stripe) {
		for _, index := range indexes {
			now.Shards[index].Defective = true
		}
	})
}

// Overwrite puts other bytes under the name of a shard.
func (a *Archive) Overwrite(record *catalog.Stripe, index int, data []byte) {
	a.t.Helper()
	a.Remove(record, index)
	at, name := record.Address(index)
	_, err := a.store.Shards.Write(a.t.Context(), at.Disk, name, data)
	a.must(err)
}

// Corrupt flips a bit in the payload of one block.
func (a *Archive) Corrupt(record *catalog.Stripe, index, row int) {
	a.t.Helper()
	data := a.Shard(record, index)
	data[row*Layout.BlockSize+Layout.BlockSize/2] ^= 1
	a.Overwrite(record, index, data)
}

// Forge is Corrupt, but also gives the block a checksum that matches.
func (a *Archive) Forge(record *catalog.Stripe, index, row int) {
	a.t.Helper()
	a.Corrupt(record, index, row)
	data := a.Shard(record, index)
	label := stripe.Label{Archive: a.Ring.Archive(), ID: record.ID, Key: record.Key, Layout: Layout}
	label.Frame(data[row*Layout.BlockSize:][:Layout.BlockSize], index, row)
	a.Overwrite(record, index, data)
}

// Unmount takes disks down. It reopens the shard store, so that the next survey sees that, and so removes any hook.
func (a *Archive) Unmount(ids ...store.DiskID) { a.renameDisks(ids, "", ".unmounted") }

// Remount undoes Unmount.
func (a *Archive) Remount(ids ...store.DiskID) { a.renameDisks(ids, ".unmounted", "") }

func (a *Archive) renameDisks(ids []store.DiskID, from, to string) {
	a.t.Helper()
	for _, id := range ids {
		path := a.disks[slices.IndexFunc(a.disks, func(d dirstore.Disk) bool { return d.ID == id })].Path
		a.must(os.Rename(path+from, path+to))
	}
	a.openStore()
}

// DisksOf returns the disks of some shards.
func DisksOf(record *catalog.Stripe, indexes ...int) (disks []store.DiskID) {
	for _, index := range indexes {
		disks = append(disks, record.Shards[index].Disk)
	}
	return disks
}
