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

// retiredRecord lists the retired keys. A key in Barred must not seal anything new. A key is added to Gone once nothing has been
// found to need it.
type retiredRecord struct {
	Barred []cryptex.KeyID `cbor:"1,keyasint,omitempty"`
	Gone   []cryptex.KeyID `cbor:"2,keyasint,omitempty"`
}

func (*retiredRecord) validate() error { return nil }

func (c *Catalog) retiredRow() *row[retiredRecord, *retiredRecord] {
	return &row[retiredRecord, *retiredRecord]{Catalog: c, partition: archivePartition, key: retiredKey}
}

// checkKeys fails if a key that this process has sealed with has been retired, or if the catalog has been rebuilt. Call it before
// a commit, in case the process was paused while that happened.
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
		return withRepairHint("the record of retired keys", err)
	}
	for _, id := range r.ring.Used() {
		if slices.Contains(retired.Barred, id) {
			return fault.Errorf(fault.Unavailable, "key %s, which this process has sealed with, has been retired", id)
		}
	}
	return nil
}

// hasRetiredKey reports whether a value is sealed with a retired key that the keyring no longer has. Such a value was written after the
// retirement, by a process that could not commit, so nothing points at it. If the keyring has the key again, the value may have
// been sealed legitimately, and the result is false.
func (c *Catalog) hasRetiredKey(sealed []byte) bool {
	id := cryptex.SealedWith(sealed)
	return slices.Contains(c.retired, id) && !slices.Contains(c.ring.Keys(), id)
}

// Retire bars a key from sealing, calls unused to make sure that nothing needs the key, and then records it as gone. If unused
// fails, the bar stays. That does little harm: it only stops processes that have run since before the rotation.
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

// sealedRow is a row, and the place that its seal is bound to.
type sealedRow struct {
	store.Row
	place []byte
}

// eachPage calls visit for the sealed rows of the catalog, one page of one partition at a time. It leaves out leases, heartbeats
// and the monitor's rows, and the partitions for which skip returns true, if skip is not nil.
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
			!slices.Contains([]string{archivePartition, diskPartition, scrubPartition, jobsPartition, taskPartition}, partition) {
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
				case partition == archivePartition && (bytes.Equal(r.Key, formatKey) || bytes.Equal(r.Key, rebuildKey)) || c.hasRetiredKey(r.Value):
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

// SettleSplits finishes every split that is under way. Otherwise a paused process could finish one later, and would copy rows that
// are still sealed with an old key.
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

// Reseal seals every row with the current key, and returns how many it has changed. No value changes its meaning or its length,
// and each write is conditional on the old value, so it can run alongside any other command.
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

// LockKeyring keeps two processes from changing a keyring that has no lock of its own. The lock never expires, because a holder
// that was only slow could then overwrite a key that another process had added. force takes the lock over.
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
		_, _ = c.apply(context.WithoutCancel(ctx), store.Batch{Partition: lock.Partition, If: ours, Set: none}) // if this fails, the next process is told to use --force
	}, nil
}
