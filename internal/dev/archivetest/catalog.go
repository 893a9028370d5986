package archivetest

import (
	"errors"
	"os"
	"path"
	"slices"
	"strings"

	"nlda/internal/catalog"
	"nlda/internal/dev/treetest"
	"nlda/internal/ops/rebuild"
	"nlda/internal/store"
)

// LoseCatalog destroys the catalog, and rebuilds it.
func (s *Site) LoseCatalog(opts rebuild.Options, want error) rebuild.Summary {
	s.T.Helper()
	treetest.Must(s.T, errors.Join(s.Close(), os.RemoveAll(s.At("archive/catalog"))))
	s.Handle, opts.Watch = nil, s.Watch()
	summary, err := s.Rebuild(opts)
	s.Restart(0, nil)
	s.Expect(want, err)
	return summary
}

// AllRows returns every row of the catalog's table.
func (s *Site) AllRows() (all []catalog.Row) {
	for partition, err := range s.Table.Partitions(s.T.Context(), "") {
		treetest.Must(s.T, err)
		for row, err := range store.Rows(s.T.Context(), s.Table, partition, nil, nil) {
			treetest.Must(s.T, err)
			all = append(all, catalog.Row{Partition: partition, Key: row.Key, Value: row.Value})
		}
	}
	return all
}

// SetRow writes a row of the catalog's table, or deletes it if value is nil.
func (s *Site) SetRow(row catalog.Row, value []byte) {
	s.Expect(nil, Err(s.Table.Apply(s.T.Context(), store.Batch{Partition: row.Partition, Set: []store.Row{{Key: row.Key, Value: value}}})))
}

// Flipped returns a copy of a value in which one byte is wrong.
func Flipped(value []byte, at int) []byte {
	value = slices.Clone(value)
	value[at] ^= 1
	return value
}

// DirPartition returns the partition of the table that has the rows of a directory.
func (s *Site) DirPartition(path string) string {
	n, err := s.Tree().NewResolver().Resolve(s.T.Context(), path)
	treetest.Must(s.T, err)
	return "d/" + n.Entry.Dir.String()
}

// SpoilEntry flips a bit in the entry at a path.
func (s *Site) SpoilEntry(at string) {
	for _, row := range s.AllRows() {
		if held, _ := s.Catalog().WasEntryNamed(row, path.Base(at)); held && row.IsEntry() && strings.HasPrefix(row.Partition, s.DirPartition(path.Dir(at))) {
			s.SetRow(row, Flipped(row.Value, 30))
		}
	}
}

// Offline runs do while the archive is closed.
func (s *Site) Offline(do func() error) {
	s.T.Helper()
	treetest.Must(s.T, errors.Join(s.Close(), do()))
	s.Restart(0, nil)
}

// BackUp copies the catalog to a local name.
func (s *Site) BackUp(name string) {
	s.Offline(func() error { return os.CopyFS(s.At(name), os.DirFS(s.At("archive/catalog"))) })
}

// RestoreBackup puts a copy from BackUp in place of the catalog.
func (s *Site) RestoreBackup(name string) {
	s.Offline(func() error {
		return errors.Join(os.RemoveAll(s.At("archive/catalog")), os.CopyFS(s.At("archive/catalog"), os.DirFS(s.At(name))))
	})
}

// Merge runs a merge that must succeed, and opens the archive anew.
func (s *Site) Merge() {
	s.T.Helper()
	_, err := s.Rebuild(rebuild.Options{Watch: s.Watch(), Merge: true})
	s.Expect(nil, err)
	s.Restart(0, nil)
}
