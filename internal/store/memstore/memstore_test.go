package memstore

import (
	"fmt"
	"testing"

	"nlda/internal/store"
	"nlda/internal/store/storetest"
)

func TestShards(t *testing.T) {
	storetest.Shards(t, func(*testing.T) storetest.ShardsFixture {
		disks, known := NewDisks(), []store.Disk{{ID: "a", Host: "h", Weight: 1}, {ID: "b", Host: "h", Weight: 1}, {ID: "c", Host: "i", Weight: 1}}
		return storetest.ShardsFixture{
			Open: func() store.Shards { return disks.Open(known) },
			TakeDown: func(id store.DiskID) func() {
				disks.SetDown(id, true)
				return func() { disks.SetDown(id, false) }
			},
		}
	})
}

func TestTable(t *testing.T) {
	for _, pageRows := range []int{2, store.MaxRows} {
		t.Run(fmt.Sprint("PagesOf", pageRows), func(t *testing.T) {
			storetest.Table(t, func(*testing.T) func() store.Table {
				table := NewTable(pageRows)
				return func() store.Table { return table }
			})
		})
	}
}
