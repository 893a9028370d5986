package simulation

import (
	"context"
	"fmt"
	"slices"

	"nlda/internal/catalog/keystate"
	"nlda/internal/catalog/rowstore"
	"nlda/internal/catalog/stripetable"
	"nlda/internal/store"
)

// presentTable reads whichever table in memory is the catalog now, at once and without faults.
type presentTable struct {
	store.Table
	memory *memory
}

func (t presentTable) Get(ctx context.Context, partition string, keys ...[]byte) ([][]byte, error) {
	return t.memory.currentTable().Get(ctx, partition, keys...)
}

// watchDeletions lets deleteShard read the stripe records, if they are in memory.
func (s *site) watchDeletions() error {
	if s.memory == nil {
		return nil
	}
	ring, err := s.allKeys()
	if err != nil {
		return err
	}
	ring.Follow(s.allKeys)
	rows := rowstore.Store{Table: presentTable{s.memory.currentTable(), s.memory}, Ring: ring}
	keys, _ := keystate.New(rows)
	s.records = stripetable.New(rows, keys)
	return nil
}

// deleteShard deletes a shard, and fails the run if that was the last copy and its stripe is in use. Parity would hide such a loss, and
// the next repair would undo it before any read has noticed.
func (p *process) deleteShard(ctx context.Context, from store.Shards, at store.Location, name store.ShardName) error {
	if p.records == nil || !slices.Contains(p.memory.disks.Names(at.Disk), name) {
		return from.Delete(ctx, at, name)
	}
	if err := from.Delete(ctx, at, name); err != nil {
		return err
	}
	record, err := p.records.Stripe(context.Background(), name.Stripe)
	if err != nil || !record.Holds() {
		return nil //nolint:nilerr // a record that cannot be read does not say that the shard is needed
	}
	isCopy := func(other store.ShardName) bool { return other.Stripe == name.Stripe && other.Index == name.Index }
	excused := false
	p.locked(func() {
		// A process that is older than the catalog may have had good reason in the one before.
		excused = p.mishapsBefore != p.catalog.mishaps || p.disks.everHarmed[describe(name)]
		// A repair that fails takes back the copies that it has made of a shard that was missing.
		shard := record.Shards[name.Index]
		excused = excused || shard.Defective && shard.Copy != name.Copy && slices.Contains(p.wrote, name)
		for disk := 0; !excused && disk < p.diskCount(); disk++ {
			excused = slices.ContainsFunc(p.shardsOn(disk), isCopy)
		}
	})
	if !excused {
		p.fail(fmt.Errorf("damaged: %s has deleted the last copy of %s, which is in use", p.name, describe(name)))
	}
	return nil
}
