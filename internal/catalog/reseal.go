package catalog

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"nlda/cryptex"
	"nlda/internal/base/fault"
	"nlda/internal/catalog/daemonstore"
	"nlda/internal/catalog/jobstore"
	"nlda/internal/catalog/piecelist"
	"nlda/internal/catalog/rowstore"
	"nlda/internal/catalog/stripetable"
	"nlda/internal/store"
)

// sealedRow is a row, and the place that its seal is bound to.
type sealedRow struct {
	store.Row
	place []byte
}

// eachPage calls visit for the sealed rows of the catalog, one page of one partition at a time. It leaves out leases, heartbeats,
// the monitor's rows, the log of moves and the index, and the partitions for which skip returns true, if skip is not nil.
func (c *Catalog) eachPage(ctx context.Context, skip func(partition string) bool, visit func(partition string, box *cryptex.Box, rows []sealedRow) error) error {
	for partition, err := range c.table.Partitions(ctx, "") {
		if err != nil {
			return err
		} else if skip != nil && skip(partition) {
			continue
		}
		scope, isDir := partition, strings.HasPrefix(partition, dirPrefix)
		if isDir || strings.HasPrefix(partition, piecelist.Prefix) {
			scope = partition[:strings.LastIndexByte(partition, '/')]
		} else if !strings.HasPrefix(partition, stripetable.Prefix) && !jobstore.Owns(partition) &&
			!slices.Contains([]string{rowstore.ArchivePartition, diskPartition, scrubPartition, daemonstore.TaskPartition}, partition) {
			continue
		}
		for from, box := []byte(nil), c.ring.Box(scope); ; {
			page, err := c.table.Scan(ctx, partition, from, nil)
			if err != nil {
				return err
			} else if len(page) == 0 {
				break
			}
			var rows []sealedRow
			for _, r := range page {
				switch {
				case partition == rowstore.ArchivePartition && (string(r.Key) == formatKey || string(r.Key) == rebuildKey) || c.HasRetiredKey(r.Value):
				case strings.HasPrefix(partition, stripetable.Prefix) && !stripetable.IsRecord(r.Key):
				case isDir && bytes.Equal(r.Key, headKey):
					rows = append(rows, sealedRow{r, headPlace(partition[len(scope)+1:])})
				default:
					rows = append(rows, sealedRow{r, r.Key})
				}
			}
			if err := visit(partition, box, rows); err != nil {
				return err
			}
			from = store.After(page[len(page)-1].Key)
		}
	}
	return nil
}

// RowsByKey counts the rows that each key seals.
func (c *Catalog) RowsByKey(ctx context.Context) (map[cryptex.KeyID]int64, error) {
	counts := map[cryptex.KeyID]int64{}
	err := c.eachPage(ctx, nil, func(_ string, _ *cryptex.Box, rows []sealedRow) error {
		for _, r := range rows {
			counts[cryptex.SealedWith(r.Value)]++
		}
		return nil
	})
	return counts, err
}

// FinishSplits finishes every split that is under way. Otherwise a paused process could finish one later, and would copy rows that
// are still sealed with an old key.
func (c *Catalog) FinishSplits(ctx context.Context) error {
	return c.directories(ctx, func(id ID, top bucket) error {
		if top.head.Emptied != 0 {
			return nil
		}
		d := c.directory(id)
		return d.leaves(ctx, "", func(b bucket) error {
			if b.head.State != frozen {
				return nil
			}
			return d.split(ctx, b)
		})
	})
}

// Reseal seals every row with the current key, and returns how many it has changed. No value changes its meaning or its length,
// and each write is conditional on the old value, so it can run alongside any other command.
func (c *Catalog) Reseal(ctx context.Context) (changed int64, err error) {
	const passes = 20
	for range passes {
		if err := c.FinishSplits(ctx); err != nil {
			return changed, err
		}
		found := false
		var batches []store.Batch
		size := 0
		flush := func() error {
			applied, err := c.table.Apply(ctx, batches...)
			for i := 0; err == nil && i < len(batches); i++ {
				if applied[i] {
					changed += int64(len(batches[i].Set))
				}
			}
			batches, size = nil, 0
			return err
		}
		err := c.eachPage(ctx, nil, func(partition string, box *cryptex.Box, rows []sealedRow) error {
			for _, r := range rows {
				if cryptex.SealedWith(r.Value) == c.ring.Current() {
					continue
				}
				value, err := box.Open(r.Value, r.place)
				if errors.Is(err, cryptex.ErrUnknownKey) {
					return fault.Errorf(fault.Denied, "a row of %s: %w", partition, err)
				} else if err != nil {
					return fault.Errorf(fault.Lost, "a row of %s is damaged or forged: %w", partition, err)
				}
				if n := len(batches); n == 0 || batches[n-1].Partition != partition {
					batches = append(batches, store.Batch{Partition: partition})
				}
				b := &batches[len(batches)-1]
				b.If, b.Set, found = append(b.If, r.Row), append(b.Set, store.Row{Key: r.Key, Value: box.Seal(value, r.place)}), true
				size += len(r.Value)
				if size > 8<<20 || len(b.If) == store.MaxRows/2 || len(batches) == headsAtOnce {
					if err := flush(); err != nil {
						return err
					}
				}
			}
			return nil
		})
		if err == nil {
			err = flush()
		}
		if err != nil || !found {
			return changed, err
		}
	}
	return changed, fault.Mark(fault.Unavailable, fmt.Errorf("other processes kept writing with an old key through %d passes: do all movers have the new keyring?", passes))
}
