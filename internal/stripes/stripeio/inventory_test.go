package stripeio_test

import (
	"errors"
	"fmt"
	"slices"
	"testing"

	"nlda/internal/catalog"
	"nlda/internal/dev/stripetest"
	"nlda/internal/store"
	"nlda/internal/stripes/stripeio"
)

// dropRecord removes a stripe's record, and leaves its shards.
func dropRecord(t *testing.T, a *stripetest.Archive, record *catalog.Stripe) {
	dead := a.Record(record.ID)
	dead.State = catalog.Dead
	must(t, a.Catalog.AbandonStripe(t.Context(), dead))
}

// addCopy stores data as copy 7 of a shard, which the record does not name.
func addCopy(t *testing.T, a *stripetest.Archive, record *catalog.Stripe, index int, data []byte) {
	at, name := record.Address(index)
	name.Copy = 7
	_, err := a.Shards.Write(t.Context(), at.Disk, name, data)
	must(t, err)
}

func TestAnInventoryJoinsShardsAndRecords(t *testing.T) {
	a := stripetest.New(t, 8)
	dropRecord(t, a, a.Write(5))
	twice := a.Write(4)
	addCopy(t, a, twice, 0, a.Shard(twice, 0))
	a.Remove(a.Write(3), 0, 1, 2, 3, 4, 5, 6, 7)
	dropRecord(t, a, a.Write(2))
	a.Write(1)
	down, lost := twice.Shards[1].Disk, twice.Shards[2].Disk
	a.Unmount(down)
	must(t, a.Mark(t.Context(), []store.DiskID{lost}, catalog.Lost))

	disks, err := a.Disks(t.Context())
	must(t, err)
	inventory, err := stripeio.TakeInventory(t.Context(), a.Shards, disks.All())
	must(t, err)
	defer inventory.Close()
	if len(inventory.Unlisted) != 1 || !errors.Is(inventory.Unlisted[down], store.ErrDiskDown) {
		t.Errorf("unlisted: %v", inventory.Unlisted)
	}
	var got []string
	for h, err := range inventory.Join(t.Context(), a.Catalog) {
		must(t, err)
		line := fmt.Sprintf("stripe %d: %d shards", h.ID[0], len(h.Shards))
		if h.Record != nil {
			named := slices.DeleteFunc(h.Shards, func(info store.ShardInfo) bool { return !stripeio.Names(h.Record, info) })
			line += fmt.Sprintf(", %d in its record", len(named))
		}
		got = append(got, line)
	}
	want := []string{
		"stripe 1: 6 shards, 6 in its record", "stripe 2: 6 shards", "stripe 3: 0 shards, 0 in its record",
		"stripe 4: 7 shards, 6 in its record", "stripe 5: 6 shards",
	}
	if !slices.Equal(got, want) {
		t.Errorf("got %q\nwant %q", got, want)
	}
}

func TestAStripeIsIdentifiedFromItsShardsAlone(t *testing.T) {
	a := stripetest.New(t, 8)
	original := a.Write(1)
	dropRecord(t, a, original)
	// Shard 0 claims another shape, shard 1 has a sound copy after a corrupt one, and shard 2 is missing.
	misleading := a.Shard(original, 0)
	misleading[5]-- // the number of data shards
	a.Overwrite(original, 0, misleading)
	addCopy(t, a, original, 1, a.Shard(original, 1))
	a.Corrupt(original, 1, 1)
	a.Remove(original, 2)

	var tried []*catalog.Stripe
	must(t, a.Identify(t.Context(), a.Stored(original.ID), func(record *catalog.Stripe) error {
		tried = append(tried, record)
		request := stripeio.Whole(record)
		request.Unsaved = true
		if record.Layout() != layout {
			return errors.New("it cannot be read in this shape")
		}
		a.ReadBack(request)
		return nil
	}))
	if len(tried) != 2 {
		t.Fatalf("%d shapes were tried", len(tried))
	}
	if shards := tried[1].Shards; shards[1].Copy != 7 || shards[1].Defective || !shards[2].Defective || !slices.Equal(shards[3:], original.Shards[3:]) {
		t.Errorf("the shards: %+v", shards)
	}

	a.Ring = stripetest.New(t, 1).Ring
	if err := a.Identify(t.Context(), a.Stored(original.ID), func(*catalog.Stripe) error { return nil }); !errors.Is(err, stripeio.ErrNotOurs) {
		t.Errorf("with the keyring of another archive: %v", err)
	}
}

func TestRelocateSwitchesOnlyFromABadCopyToASoundOne(t *testing.T) {
	a := stripetest.New(t, 8)
	record := a.Write(1)
	addCopy(t, a, record, 0, a.Shard(record, 0))
	addCopy(t, a, record, 1, a.Shard(record, 1))
	addCopy(t, a, record, 2, a.Shard(record, 2)[:layout.BlockSize])
	a.Remove(record, 1, 2)

	a.Update(record.ID, func(now *catalog.Stripe) { now.Fence++ })
	if n, err := a.Relocate(t.Context(), record, a.Stored(record.ID)); n != 0 || err != nil || !a.Record(record.ID).SameShards(record) {
		t.Errorf("with a record from before the fence was raised: %d, %v", n, err)
	}
	n, err := a.Relocate(t.Context(), a.Record(record.ID), a.Stored(record.ID))
	if shards := a.Record(record.ID).Shards; n != 1 || err != nil || shards[0].Copy != 0 || shards[1].Copy != 7 || shards[2].Copy != 0 {
		t.Errorf("%d, %v: %+v", n, err, shards)
	}
}
