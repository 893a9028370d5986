// Package rowstore reads and writes single records in a catalog's table: sealed, by compare-and-swap, and with a spare copy
// where the whole archive depends on one. The other packages of the catalog are built on it.
package rowstore

import (
	"context"
	"iter"
	"math/rand/v2"
	"time"

	"nlda/cryptex"
	"nlda/internal/base/fault"
	"nlda/internal/catalog/encoding"
	"nlda/internal/store"
)

// ArchivePartition holds the rows that the whole archive depends on.
const ArchivePartition = "archive"

// MaxTries bounds a loop of compare-and-swap on rows that other processes keep changing.
const MaxTries = 500

// Store is a catalog's table, and the keyring that seals its rows.
type Store struct {
	Table store.Table
	Ring  *cryptex.Keyring
}

// Apply applies one batch, and reports whether its conditions held.
func (s Store) Apply(ctx context.Context, batch store.Batch) (bool, error) {
	applied, err := s.Table.Apply(ctx, batch)
	return err == nil && applied[0], err
}

// Values is one atomic reading of some rows of a partition, by key.
type Values map[string][]byte

// Fetch reads the rows with the given keys, and their spares, in one call.
func (s Store) Fetch(ctx context.Context, partition string, keys ...string) (Values, error) {
	all := make([][]byte, 0, 2*len(keys))
	for _, key := range keys {
		all = append(all, []byte(key), spareKey([]byte(key)))
	}
	stored, err := s.Table.Get(ctx, partition, all...)
	if err != nil {
		return nil, err
	}
	values := make(Values, len(all))
	for i, key := range all {
		values[string(key)] = stored[i]
	}
	return values, nil
}

// Readable yields the sealed records of a partition whose keys lie in a range, as in store.Rows. It skips those that cannot be read.
func Readable[T any, P encoding.RecordOf[T]](ctx context.Context, s Store, partition string, from, to []byte) iter.Seq2[P, error] {
	return func(yield func(P, error) bool) {
		box := s.Ring.Box(partition)
		for row, err := range store.Rows(ctx, s.Table, partition, from, to) {
			var record P
			if err == nil {
				record, err = encoding.Unseal[T, P](box, row.Key, row.Value)
			}
			if !encoding.IsUnreadable(err) && !yield(record, err) {
				return
			}
		}
	}
}

// ApplyEach is like Table.Apply, but several batches may be for one partition. It does nothing if there are none.
func (s Store) ApplyEach(ctx context.Context, batches []store.Batch) ([]bool, error) {
	var rounds [][]int
	seen, applied := map[string]int{}, make([]bool, len(batches))
	for i, b := range batches {
		if seen[b.Partition] == len(rounds) {
			rounds = append(rounds, nil)
		}
		rounds[seen[b.Partition]] = append(rounds[seen[b.Partition]], i)
		seen[b.Partition]++
	}
	for _, round := range rounds {
		some := make([]store.Batch, len(round))
		for j, i := range round {
			some[j] = batches[i]
		}
		done, err := s.Table.Apply(ctx, some...)
		if err != nil {
			return nil, err
		}
		for j, i := range round {
			applied[i] = done[j]
		}
	}
	return applied, nil
}

// Pause comes before each try of a compare-and-swap, counting from 0. From the third on it waits a little, so that rivals take
// turns. After MaxTries it fails, and says what has kept changing.
func Pause(ctx context.Context, try int, what string) error {
	if try >= MaxTries {
		return fault.Errorf(fault.Unavailable, "other processes kept changing %s through %d tries", what, MaxTries)
	} else if longest := LongestPause(try); longest > 0 {
		time.Sleep(rand.N(longest))
	}
	return ctx.Err()
}

// LongestPause returns the time of which Pause waits a random part.
func LongestPause(try int) time.Duration {
	if try < 2 {
		return 0
	}
	return time.Duration(try) * time.Millisecond
}

// Clear removes the rows of a partition whose keys lie in a range, as in store.Rows.
func (s Store) Clear(ctx context.Context, partition string, from, to []byte) error {
	for {
		page, err := s.Table.Scan(ctx, partition, from, to)
		if len(page) == 0 {
			return err
		}
		for i := range page {
			page[i].Value = nil
		}
		if _, err := s.Apply(ctx, store.Batch{Partition: partition, Set: page}); err != nil {
			return err
		}
		from = store.After(page[len(page)-1].Key)
	}
}
