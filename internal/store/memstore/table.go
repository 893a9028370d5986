// Package memstore has both stores in memory, for the simulation and for tests. Its disks can be taken away, filled and damaged.
package memstore

import (
	"bytes"
	"context"
	"fmt"
	"iter"
	"slices"
	"strings"
	"sync"

	"nlda/internal/store"
)

// Table implements store.Table. Any number of processes can share one, since Close does nothing.
type Table struct {
	mu         sync.Mutex
	partitions map[string][]store.Row // each in order of key
	pageRows   int
	replaced   bool
}

// NewTable returns an empty table, whose Scan returns at most pageRows rows.
func NewTable(pageRows int) *Table {
	return &Table{partitions: map[string][]store.Row{}, pageRows: min(pageRows, store.MaxRows)}
}

// Clone returns a table with the same rows.
func (t *Table) Clone() *Table {
	t.mu.Lock()
	defer t.mu.Unlock()
	copied := NewTable(t.pageRows)
	for name, rows := range t.partitions {
		copied.partitions[name] = slices.Clone(rows) // the bytes of a stored row never change
	}
	return copied
}

// Replace makes every later call fail with store.ErrReplaced, as when another file has taken the place of a catalog's.
func (t *Table) Replace() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.replaced = true
}

func (t *Table) usable(ctx context.Context) error {
	if t.replaced {
		return fmt.Errorf("the catalog: %w", store.ErrReplaced)
	}
	return ctx.Err()
}

func search(rows []store.Row, key []byte) (int, bool) {
	return slices.BinarySearchFunc(rows, key, func(r store.Row, key []byte) int { return bytes.Compare(r.Key, key) })
}

func valueOf(rows []store.Row, key []byte) []byte {
	if i, found := search(rows, key); found {
		return rows[i].Value
	}
	return nil
}

func clone(r store.Row) store.Row {
	return store.Row{Key: bytes.Clone(r.Key), Value: bytes.Clone(r.Value)}
}

// Get implements store.Table.
func (t *Table) Get(ctx context.Context, partition string, keys ...[]byte) ([][]byte, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if err := t.usable(ctx); err != nil {
		return nil, err
	} else if len(keys) > store.MaxRows {
		return nil, fmt.Errorf("a look-up of %d keys is past the limit of %d", len(keys), store.MaxRows)
	}
	values, rows := make([][]byte, len(keys)), t.partitions[partition]
	for i, key := range keys {
		values[i] = bytes.Clone(valueOf(rows, key))
	}
	return values, nil
}

// Scan implements store.Table.
func (t *Table) Scan(ctx context.Context, partition string, from, to []byte) (page []store.Row, err error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if err := t.usable(ctx); err != nil {
		return nil, err
	}
	rows := t.partitions[partition]
	first, _ := search(rows, from)
	for _, row := range rows[first:] {
		if len(page) == t.pageRows || to != nil && bytes.Compare(row.Key, to) >= 0 {
			break
		}
		page = append(page, clone(row))
	}
	return page, nil
}

// Apply implements store.Table.
func (t *Table) Apply(ctx context.Context, batches ...store.Batch) ([]bool, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if err := t.usable(ctx); err != nil {
		return nil, err
	}
	applied := make([]bool, len(batches))
	for i, b := range batches {
		rows := t.partitions[b.Partition]
		applied[i] = !slices.ContainsFunc(b.If, func(want store.Row) bool { return !bytes.Equal(valueOf(rows, want.Key), want.Value) })
		if !applied[i] {
			continue
		}
		for _, row := range b.Set {
			rows = with(rows, row)
		}
		t.partitions[b.Partition] = rows
		if len(rows) == 0 {
			delete(t.partitions, b.Partition)
		}
	}
	return applied, nil
}

// with returns the rows with one set or, if it has no value, removed.
func with(rows []store.Row, row store.Row) []store.Row {
	switch at, found := search(rows, row.Key); {
	case found && row.Value == nil:
		return slices.Delete(rows, at, at+1)
	case found:
		rows[at].Value = bytes.Clone(row.Value)
	case row.Value != nil:
		return slices.Insert(rows, at, clone(row))
	}
	return rows
}

// Partitions implements store.Table.
func (t *Table) Partitions(ctx context.Context, prefix string) iter.Seq2[string, error] {
	return func(yield func(string, error) bool) {
		var names []string
		t.mu.Lock()
		err := t.usable(ctx)
		for name := range t.partitions {
			if strings.HasPrefix(name, prefix) {
				names = append(names, name)
			}
		}
		t.mu.Unlock()
		yieldAll(names, err, yield)
	}
}

// yieldAll yields an error, or else the items.
func yieldAll[T string | store.ShardInfo](items []T, err error, yield func(T, error) bool) {
	if err != nil {
		var none T
		yield(none, err)
		return
	}
	for _, item := range items {
		if !yield(item, nil) {
			return
		}
	}
}

// Close implements store.Table.
func (t *Table) Close() error { return nil }
