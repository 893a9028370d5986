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
	"nlda/internal/store"
)

// retiredRecord lists the keys that must not seal anything new. Those that are gone were then found to be needed by nothing.
type retiredRecord struct {
	Barred []cryptex.KeyID `cbor:"1,keyasint,omitempty"`
	Gone   []cryptex.KeyID `cbor:"2,keyasint,omitempty"`
}

func (*retiredRecord) validate() error { return nil }

func (c *Catalog) retiredRow() *row[retiredRecord, *retiredRecord] {
	return &row[retiredRecord, *retiredRecord]{Catalog: c, partition: archivePartition, key: retiredKey}
}

// checkKeys keeps a process that has slept through the retirement of its key, or through a rebuild, from committing anything.
func (c *Catalog) checkKeys(ctx context.Context) error {
	rows, err := c.readArchiveRows(ctx, secretKey, retiredKey)
	if err != nil {
		return err
	}
	return rows.checkKeys()
}

func (r archiveRows) checkKeys() error {
	if err := r.checkSame(); err != nil {
		return err
	}
	retired, err := r.retiredRow().from(r.of(retiredKey))
	if retired == nil {
		return needsRepair("the record of retired keys", err)
	}
	for _, id := range r.ring.Used() {
		if slices.Contains(retired.Barred, id) {
			return fault.Errorf(fault.Unavailable, "key %s, which this process has sealed with, has been retired", id)
		}
	}
	return nil
}

// stray reports whether a value was sealed with a key after that was retired, so that nothing can point at it. A keyring that
// has the key again makes such values ordinary ones, since they may have been sealed from it.
func (c *Catalog) stray(sealed []byte) bool {
	id := cryptex.SealedWith(sealed)
	return slices.Contains(c.retired, id) && !slices.Contains(c.ring.Keys(), id)
}

// Retire bars a key, and then has unused make sure that nothing needs it. If that fails, the bar is left in place: it
// only stops processes that have run since before the rotation.
func (c *Catalog) Retire(ctx context.Context, id cryptex.KeyID, unused func() error) error {
	note := func(list func(*retiredRecord) *[]cryptex.KeyID) error {
		for r := c.retiredRow(); ; {
			record, err := r.read(ctx)
			if err != nil {
				return err
			} else if record == nil {
				record = new(retiredRecord)
			}
			if ids := list(record); !slices.Contains(*ids, id) {
				*ids = append(*ids, id)
			}
			if done, err := r.swap(ctx, record); done || err != nil {
				return err
			}
		}
	}
	if err := note(func(r *retiredRecord) *[]cryptex.KeyID { return &r.Barred }); err != nil {
		return err
	}
	if err := unused(); err != nil {
		return err
	}
	return note(func(r *retiredRecord) *[]cryptex.KeyID { return &r.Gone })
}

// sealedRow is a row, and what its value is bound to.
type sealedRow struct {
	store.Row
	place []byte
}

// eachPage calls visit for the rows of the catalog that are sealed, a page of one partition at a time. Leases, movers and the
// monitor's rows are left out, and so are the partitions that skip agrees to, if it is not nil.
func (c *Catalog) eachPage(ctx context.Context, skip func(partition string) bool, visit func(partition string, box *cryptex.Box, rows []sealedRow) error) error {
	for partition, err := range c.table.Partitions(ctx, "") {
		if err != nil {
			return err
		} else if skip != nil && skip(partition) {
			continue
		}
		scope, isDir := partition, strings.HasPrefix(partition, dirPrefix)
		if isDir || strings.HasPrefix(partition, listPrefix) {
			scope = partition[:strings.LastIndexByte(partition, '/')]
		} else if !strings.HasPrefix(partition, stripePrefix) && !strings.HasPrefix(partition, jobPrefix) &&
			!slices.Contains([]string{archivePartition, diskPartition, scrubPartition, jobsPartition, chorePartition}, partition) {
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
				case partition == archivePartition && (bytes.Equal(r.Key, formatKey) || bytes.Equal(r.Key, rebuildKey)) || c.stray(r.Value):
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

// SettleSplits finishes every split that is under way. One that a paused process finished later would copy rows as they were
// sealed when it read them.
func (c *Catalog) SettleSplits(ctx context.Context) error {
	return c.directories(ctx, func(id ID, _ bucket) error {
		d := c.directory(id)
		return d.leaves(ctx, "", func(b bucket) error {
			if b.head.State != frozen {
				return nil
			}
			return d.split(ctx, b)
		})
	})
}

// Reseal seals every row with the current key, and returns how many it has changed. No value changes its meaning or its
// length, and each write is on condition of the old value, so it runs beside anything.
func (c *Catalog) Reseal(ctx context.Context) (changed int64, err error) {
	const passes = 20
	for range passes {
		if err := c.SettleSplits(ctx); err != nil {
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
				if size += len(r.Value); size > 8<<20 || len(b.If) == store.MaxRows/2 || len(batches) == headsAtOnce {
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

// LockKeyring keeps two processes from changing a keyring that has no lock of its own. It does not run out, since a write
// that was merely slow would then drop another's key; force takes it over.
func (c *Catalog) LockKeyring(ctx context.Context, force bool) (unlock func(), err error) {
	id := NewID()
	ours, none := []store.Row{{Key: []byte("lock"), Value: id[:]}}, []store.Row{{Key: []byte("lock")}}
	lock := store.Batch{Partition: "keyring", If: none, Set: ours}
	if force {
		lock.If = nil
	}
	if locked, err := c.apply(ctx, lock); err != nil {
		return nil, err
	} else if !locked {
		return nil, fault.Errorf(fault.Unavailable, "another process is changing the keyring; if you are sure that it is dead, give --force")
	}
	return func() {
		_, _ = c.apply(context.WithoutCancel(ctx), store.Batch{Partition: lock.Partition, If: ours, Set: none}) // or the next one is told
	}, nil
}
