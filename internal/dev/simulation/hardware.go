package simulation

import (
	"context"
	"fmt"
	"sync"

	"nlda/internal/core/handle"
	"nlda/internal/dev/simulation/plan"
	"nlda/internal/host/config"
	"nlda/internal/store"
	"nlda/internal/store/memstore"
)

// Hardware is the stores of an archive, and what can be done to them from outside. Its disks are numbered from 0.
type Hardware interface {
	// Config returns a config that says where the stores are.
	Config() *config.Config
	// Connect opens the stores for one process.
	Connect(context.Context, *config.Config) (store.Shards, store.Table, error)
	DiskID(disk int) store.DiskID
	// TakeDown takes a disk out of reach. With silently, the disk does not even refuse.
	TakeDown(disk int, silently bool)
	BringBack(disks ...int)
	// EmptyCatalog puts an empty table in the place of the catalog's. With keepOld, those who have the old one open can go on with it.
	// Real hardware is only asked for that at the end of a run, when no process is left.
	EmptyCatalog(keepOld bool) error
}

// NeedMemory are the ops that only the stores in memory support.
var NeedMemory = []plan.Op{plan.AddDisk, plan.Lose, plan.DiskFull, plan.Rot, plan.BackUp, plan.Restore, plan.LoseCatalog}

// memory is the Hardware in memory.
type memory struct {
	shape plan.Site
	disks *memstore.Disks

	mu    sync.Mutex
	table *memstore.Table
}

func newMemory(shape plan.Site) *memory {
	return &memory{shape: shape, disks: memstore.NewDisks(), table: memstore.NewTable(shape.PageRows)}
}

func (m *memory) Config() *config.Config {
	cfg := config.Default()
	cfg.Catalog = "catalog"
	for i := range m.shape.Disks {
		id := string(m.DiskID(i))
		cfg.Disks = append(cfg.Disks, config.Disk{ID: id, Path: "disks/" + id, Host: fmt.Sprint("server", i%4)})
	}
	return cfg
}

func (m *memory) Connect(_ context.Context, cfg *config.Config) (store.Shards, store.Table, error) {
	var known []store.Disk
	for _, d := range handle.LocalDisks(cfg) {
		known = append(known, store.Disk{ID: d.ID, Host: d.Host, Weight: d.Weight})
	}
	return m.disks.Open(known), m.currentTable(), nil
}

func (m *memory) currentTable() *memstore.Table {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.table
}

func (m *memory) DiskID(disk int) store.DiskID { return store.DiskID(fmt.Sprintf("%03d", disk)) }

func (m *memory) TakeDown(disk int, _ bool) { m.disks.SetDown(m.DiskID(disk), true) }

func (m *memory) BringBack(disks ...int) {
	for _, disk := range disks {
		m.disks.SetDown(m.DiskID(disk), false)
	}
}

func (m *memory) EmptyCatalog(keepOld bool) error {
	m.replaceTable(memstore.NewTable(m.shape.PageRows), keepOld)
	return nil
}

func (m *memory) replaceTable(next *memstore.Table, keepOld bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if !keepOld {
		m.table.Replace()
	}
	m.table = next
}
