package spill

import (
	"context"
	"database/sql"
	"errors"
)

// Map maps keys to values. Neither a key nor a value may be empty.
type Map struct {
	room   int
	memory map[string][]byte
	disk   *scratch
	lookup *sql.Stmt
}

// NewMap returns a map that keeps the first limit bytes in memory.
func NewMap(limit int) *Map { return &Map{room: limit, memory: map[string][]byte{}} }

// Put stores a value under key. The map keeps the slice, so the caller must not change it afterwards.
func (m *Map) Put(key string, value []byte) (err error) {
	if _, held := m.memory[key]; held || m.room > 0 {
		m.memory[key] = value
		m.room -= len(key) + len(value) + rowOverhead
		return nil
	}
	if m.disk == nil {
		m.disk, err = newScratch("CREATE TABLE kv (key BLOB PRIMARY KEY, value BLOB) WITHOUT ROWID")
		if err != nil {
			return err
		}
	}
	return m.disk.add([]byte(key), value)
}

// Get returns the value of key, or nil.
func (m *Map) Get(key string) (value []byte, err error) {
	if value, ok := m.memory[key]; ok || m.disk == nil {
		return value, nil
	}
	ctx := context.Background()
	if m.lookup == nil {
		m.lookup, err = m.disk.tx.PrepareContext(ctx, "SELECT value FROM kv WHERE key = ?")
		if err != nil {
			return nil, explain(err)
		}
	}
	if err = m.lookup.QueryRowContext(ctx, []byte(key)).Scan(&value); errors.Is(err, sql.ErrNoRows) {
		return nil, nil
	}
	return value, explain(err)
}

// Close frees the map's memory and scratch space.
func (m *Map) Close() {
	m.disk.close()
	m.disk, m.memory = nil, nil
}
