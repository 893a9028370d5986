package sqltable

import (
	"errors"
	"os"
	"path/filepath"
	"testing"
	"time"

	"nlda/internal/base/fault"
	"nlda/internal/dev/treetest"
	"nlda/internal/store"
	"nlda/internal/store/storetest"
)

func create(t *testing.T) (dir string) {
	dir = filepath.Join(t.TempDir(), "odd ?name#%41")
	table, err := Create(dir, time.Minute)
	treetest.Must(t, err)
	treetest.Must(t, table.Close())
	return dir
}

func mustOpen(t *testing.T, dir string, timeout time.Duration) *Table {
	table, err := Open(dir, timeout)
	treetest.Must(t, err)
	t.Cleanup(func() { treetest.Must(t, table.Close()) })
	return table
}

var oneRow = store.Batch{Partition: "p", Set: []store.Row{{Key: []byte("k"), Value: make([]byte, 100_000)}}}

func TestConformance(t *testing.T) {
	storetest.Table(t, func(t *testing.T) func() store.Table {
		dir := create(t)
		return func() store.Table { return mustOpen(t, dir, time.Minute) }
	})
}

// The driver lowers this setting by itself in WAL mode unless it is told otherwise.
func TestEveryCommitIsSynced(t *testing.T) {
	const full = 2
	var level int
	treetest.Must(t, mustOpen(t, create(t), time.Minute).db.QueryRowContext(t.Context(), "PRAGMA synchronous").Scan(&level))
	if level != full {
		t.Errorf("synchronous = %d", level)
	}
}

func TestWaitForALockEnds(t *testing.T) {
	dir := create(t)
	tx, err := mustOpen(t, dir, time.Minute).db.BeginTx(t.Context(), nil)
	treetest.Must(t, err)
	if _, err := mustOpen(t, dir, time.Millisecond).Apply(t.Context(), oneRow); !errors.Is(err, fault.Unavailable) {
		t.Errorf("Apply beside a stuck writer: %v", err)
	}
	treetest.Must(t, tx.Rollback())
}

func TestFull(t *testing.T) {
	table := mustOpen(t, create(t), time.Minute)
	table.db.SetMaxOpenConns(1)
	_, err := table.db.ExecContext(t.Context(), "PRAGMA max_page_count = 4")
	treetest.Must(t, err)
	if _, err := table.Apply(t.Context(), oneRow); !errors.Is(err, store.ErrFull) {
		t.Errorf("Apply with no room: %v", err)
	}
}

func TestMissingOrGarbledFileIsNeverTakenForEmpty(t *testing.T) {
	dir := create(t)
	treetest.Write(t, filepath.Join(dir, fileName), treetest.Bytes("garbage", 8192))
	if _, err := mustOpen(t, dir, time.Minute).Get(t.Context(), "p", []byte("k")); !errors.Is(err, fault.Lost) {
		t.Errorf("Get from garbage: %v", err)
	}
	if _, err := Create(dir, time.Minute); !errors.Is(err, os.ErrExist) {
		t.Errorf("Create over a file: %v", err)
	}
	if _, err := Open(t.TempDir(), time.Minute); !errors.Is(err, os.ErrNotExist) {
		t.Errorf("Open of nothing: %v", err)
	}
}
