package archivetest

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"iter"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"nlda/internal/core/handle"
	"nlda/internal/dev/treetest"
	"nlda/internal/store"
)

// memCatalogs has the *memRows of the catalogs that are in memory, by their directories.
var memCatalogs sync.Map

// memMarker is the file that says that a directory's catalog is in memory. So a test that removes the directory loses that catalog.
const memMarker = "in-memory"

// keepInMemory gives a closed archive without a catalog a copy of rows as its catalog.
func (s *Site) keepInMemory(rows *memRows) {
	dir := s.At("archive/catalog")
	treetest.Write(s.T, filepath.Join(dir, memMarker), nil)
	// Whatever opens the archive without a Site must fail, rather than see another catalog.
	treetest.Write(s.T, filepath.Join(dir, "catalog.db"), []byte("this catalog is in a test's memory"))
	if _, known := memCatalogs.Swap(dir, rows.clone()); !known {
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
	b.Table = &memTable{rows: rows.(*memRows)}
	return unused.Close()
}

// memRows is the contents of a table. Each partition is sorted by key. The bytes of a stored row never change.
type memRows struct {
	mu         sync.Mutex
	partitions map[string][]store.Row
}

// rowsInMemory returns a copy of the catalog's table.
func (s *Site) rowsInMemory() *memRows {
	m := &memRows{partitions: map[string][]store.Row{}}
	for _, row := range s.AllRows() {
		m.set(row.Partition, store.Row{Key: row.Key, Value: row.Value})
	}
	return m
}

func (m *memRows) clone() *memRows {
	copied := &memRows{partitions: map[string][]store.Row{}}
	for partition, rows := range m.partitions {
		copied.partitions[partition] = slices.Clone(rows)
	}
	return copied
}

func (m *memRows) find(partition string, key []byte) (at int, found bool) {
	return slices.BinarySearchFunc(m.partitions[partition], key, func(r store.Row, key []byte) int { return bytes.Compare(r.Key, key) })
}

func (m *memRows) get(partition string, key []byte) []byte {
	if at, found := m.find(partition, key); found {
		return m.partitions[partition][at].Value
	}
	return nil
}

func (m *memRows) set(partition string, row store.Row) {
	rows := m.partitions[partition]
	at, found := m.find(partition, row.Key)
	if found {
		rows = slices.Delete(rows, at, at+1)
	}
	if len(row.Value) > 0 {
		rows = slices.Insert(rows, at, cloneRow(row))
	}
	if m.partitions[partition] = rows; len(rows) == 0 {
		delete(m.partitions, partition)
	}
}

func cloneRow(row store.Row) store.Row {
	return store.Row{Key: bytes.Clone(row.Key), Value: bytes.Clone(row.Value)}
}

// memTable is a store.Table in memory, as one process has it open.
type memTable struct {
	rows   *memRows
	closed atomic.Bool
}

func (t *memTable) locked(ctx context.Context, do func()) error {
	if err := ctx.Err(); err != nil {
		return err
	} else if t.closed.Load() {
		return errors.New("the table is closed")
	}
	t.rows.mu.Lock()
	defer t.rows.mu.Unlock()
	do()
	return nil
}

func (t *memTable) Get(ctx context.Context, partition string, keys ...[]byte) (values [][]byte, err error) {
	if len(keys) == 0 || len(keys) > store.MaxRows {
		return nil, fmt.Errorf("a look-up takes 1 to %d keys, not %d", store.MaxRows, len(keys))
	}
	err = t.locked(ctx, func() {
		for _, key := range keys {
			values = append(values, bytes.Clone(t.rows.get(partition, key)))
		}
	})
	return values, err
}

func (t *memTable) Scan(ctx context.Context, partition string, from, to []byte) (found []store.Row, err error) {
	err = t.locked(ctx, func() {
		at, _ := t.rows.find(partition, from)
		for _, row := range t.rows.partitions[partition][at:] {
			if len(found) == store.MaxRows || to != nil && bytes.Compare(row.Key, to) >= 0 {
				break
			}
			found = append(found, cloneRow(row))
		}
	})
	return found, err
}

func (t *memTable) Apply(ctx context.Context, batches ...store.Batch) (applied []bool, err error) {
	err = t.locked(ctx, func() {
		for _, b := range batches {
			holds := !slices.ContainsFunc(b.If, func(want store.Row) bool { return !bytes.Equal(t.rows.get(b.Partition, want.Key), want.Value) })
			if applied = append(applied, holds); holds {
				for _, row := range b.Set {
					t.rows.set(b.Partition, row)
				}
			}
		}
	})
	return applied, err
}

// Partitions looks up each name only when it is asked for, as sqltable does, so it sees what changes while the caller is paused.
func (t *memTable) Partitions(ctx context.Context, prefix string) iter.Seq2[string, error] {
	return func(yield func(string, error) bool) {
		for from := prefix; ; {
			var left []string
			if err := t.locked(ctx, func() { left = slices.Collect(maps.Keys(t.rows.partitions)) }); err != nil {
				yield("", err)
				return
			}
			left = slices.DeleteFunc(left, func(name string) bool { return name < from || !strings.HasPrefix(name, prefix) })
			if len(left) == 0 || !yield(slices.Min(left), nil) {
				return
			}
			from = slices.Min(left) + "\x00"
		}
	}
}

func (t *memTable) Close() error {
	t.closed.Store(true)
	return nil
}
