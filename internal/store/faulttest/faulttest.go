// Package faulttest wraps the shard store's file system and the catalog's table, and counts their operations as steps, so
// that a test can fail, pause or crash them at any step.
package faulttest

import (
	"context"
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"sync"

	"nlda/internal/store"
	"nlda/internal/store/dirstore"
)

// ErrInjected is a failure that a test asked for.
var ErrInjected = errors.New("injected fault")

// Machine stands for one host: what it has not synced is gone when it loses power.
type Machine struct {
	hook func(step int, op string) error

	mu           sync.Mutex
	rng          *rand.Rand
	steps        int
	unsyncedData map[string]bool
	unsyncedName map[string]bool
}

// New returns a machine that calls hook before each step, counting from 1. An error from hook fails the step.
func New(seed uint64, hook func(step int, op string) error) *Machine {
	return &Machine{hook: hook, rng: rand.New(rand.NewPCG(seed, 0)), unsyncedData: map[string]bool{}, unsyncedName: map[string]bool{}}
}

func (m *Machine) locked(f func()) {
	m.mu.Lock()
	defer m.mu.Unlock()
	f()
}

func (m *Machine) step(op string) error {
	var n int
	m.locked(func() { m.steps++; n = m.steps })
	return m.hook(n, op)
}

// Steps returns the number of steps so far.
func (m *Machine) Steps() (n int) {
	m.locked(func() { n = m.steps })
	return n
}

// LosePower cuts short each file whose data was not synced, and removes each whose name was not.
func (m *Machine) LosePower() (err error) {
	m.locked(func() {
		for path := range m.unsyncedData {
			if info, statErr := os.Stat(path); statErr == nil {
				err = errors.Join(err, os.Truncate(path, m.rng.Int64N(max(1, info.Size()))))
			}
		}
		for path := range m.unsyncedName {
			err = errors.Join(err, os.RemoveAll(path))
		}
	})
	return err
}

// FS returns the file system for a dirstore.Store. It only records syncs and does not perform them, which keeps tests
// quick.
func (m *Machine) FS() dirstore.FS { return machineFS{m} }

type machineFS struct{ *Machine }

func (m machineFS) Mkdir(path string) error {
	err := m.step("mkdir")
	m.locked(func() {
		if err == nil {
			if err = (dirstore.OS{}).Mkdir(path); err == nil {
				m.unsyncedName[path] = true
			}
		}
	})
	return err
}

func (m machineFS) Create(path string) (dirstore.File, error) {
	if err := m.step("create"); err != nil {
		return nil, err
	}
	f, err := dirstore.OS{}.Create(path)
	if err != nil {
		return nil, err
	}
	m.locked(func() { m.unsyncedName[path] = true })
	return file{f, m.Machine, path}, nil
}

func (m machineFS) SyncDir(dir string) error {
	if err := m.step("syncdir"); err != nil {
		return err
	}
	m.locked(func() {
		for path := range m.unsyncedName {
			if filepath.Dir(path) == dir {
				delete(m.unsyncedName, path)
			}
		}
	})
	return nil
}

func (m machineFS) Remove(path string) error {
	if err := m.step("remove"); err != nil {
		return err
	}
	return dirstore.OS{}.Remove(path)
}

type file struct {
	dirstore.File
	machine *Machine
	path    string
}

func (f file) Write(data []byte) (int, error) {
	f.machine.locked(func() { f.machine.unsyncedData[f.path] = true })
	if err := f.machine.step("write"); err != nil {
		n, _ := f.File.Write(data[:len(data)/2])
		return n, err
	}
	return f.File.Write(data)
}

func (f file) Sync() error {
	if err := f.machine.step("sync"); err != nil {
		return err
	}
	f.machine.locked(func() { delete(f.machine.unsyncedData, f.path) })
	return nil
}

func (file) SyncCoversPath() bool { return false }

// Table wraps a table. A failed Apply carries out a random part of its batches, as the interface allows.
func (m *Machine) Table(t store.Table) store.Table { return &table{Table: t, machine: m} }

type table struct {
	store.Table
	machine *Machine
}

func (t *table) Get(ctx context.Context, partition string, keys ...[]byte) ([][]byte, error) {
	if err := t.machine.step("get"); err != nil {
		return nil, err
	}
	return t.Table.Get(ctx, partition, keys...)
}

func (t *table) Scan(ctx context.Context, partition string, from, to []byte) ([]store.Row, error) {
	if err := t.machine.step("scan"); err != nil {
		return nil, err
	}
	return t.Table.Scan(ctx, partition, from, to)
}

func (t *table) Apply(ctx context.Context, batches ...store.Batch) ([]bool, error) {
	failure := t.machine.step("apply")
	if failure == nil {
		return t.Table.Apply(ctx, batches...)
	}
	var some []store.Batch
	t.machine.locked(func() {
		for _, batch := range batches {
			if t.machine.rng.IntN(2) == 0 {
				some = append(some, batch)
			}
		}
	})
	_, err := t.Table.Apply(ctx, some...)
	return nil, errors.Join(failure, err)
}
