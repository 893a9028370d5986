package archivetest

import (
	"errors"
	"os"
	"path/filepath"
	"sync"

	"nlda/internal/core/handle"
	"nlda/internal/dev/treetest"
	"nlda/internal/store"
	"nlda/internal/store/memstore"
)

// memCatalogs has the *memstore.Table of the catalogs that are in memory, by their directories.
var memCatalogs sync.Map

// memMarker is the file that says that a directory's catalog is in memory. So a test that removes the directory loses that catalog.
const memMarker = "in-memory"

// keepInMemory gives a closed archive without a catalog a copy of rows as its catalog.
func (s *Site) keepInMemory(rows *memstore.Table) {
	dir := s.At("archive/catalog")
	treetest.Write(s.T, filepath.Join(dir, memMarker), nil)
	// Whatever opens the archive without a Site must fail, rather than see another catalog.
	treetest.Write(s.T, filepath.Join(dir, "catalog.db"), []byte("this catalog is in a test's memory"))
	if _, known := memCatalogs.Swap(dir, rows.Clone()); !known {
		s.T.Cleanup(func() { memCatalogs.Delete(dir) })
	}
}

// useMemory replaces the table of b, if its catalog is in memory.
func useMemory(b *handle.Backends) error {
	rows, ok := memCatalogs.Load(b.Config.Catalog)
	if !ok {
		return nil
	} else if _, err := os.Stat(filepath.Join(b.Config.Catalog, memMarker)); errors.Is(err, os.ErrNotExist) {
		return nil
	}
	unused := b.Table
	b.Table = rows.(*memstore.Table)
	return unused.Close()
}

// rowsInMemory returns a copy of the catalog's table.
func (s *Site) rowsInMemory() *memstore.Table {
	table := memstore.NewTable(store.MaxRows)
	for _, row := range s.AllRows() {
		_, err := table.Apply(s.T.Context(), store.Batch{Partition: row.Partition, Set: []store.Row{{Key: row.Key, Value: row.Value}}})
		treetest.Must(s.T, err)
	}
	return table
}
