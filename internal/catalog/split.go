package catalog

import (
	"context"
	"encoding/binary"
	"slices"
	"strings"

	"nlda/internal/base/fault"
	"nlda/internal/store"
)

// mustSplit reports whether the bucket must split before it takes another write.
func (d *directory) mustSplit(b bucket) bool {
	large := b.head.Rows >= d.splitRows || b.head.RowBytes >= d.splitBytes
	return b.head.State == frozen || b.head.State == open && large && len(b.prefix) < maxPrefix
}

// split freezes a bucket, copies its rows to sixteen children, hands over to them, and clears it. Any writer that
// meets a frozen bucket finishes the job. Every step is conditional, so one that was paused meanwhile does no harm.
// Losing a race is no error: the caller reads the bucket again.
func (d *directory) split(ctx context.Context, b bucket) error {
	if b.head.State == open {
		b.head.State = frozen
		batch := d.update(b, b.head, nil)
		if applied, err := d.apply(ctx, batch); err != nil || !applied {
			return err
		}
		b.stored = batch.Set[0].Value
	}

	var copied int64
	for digit := range len(hexDigits) {
		child := b.prefix + hexDigits[digit:digit+1]
		h, rows, err := d.rowsOfChild(ctx, b.prefix, child)
		if err != nil {
			return err
		}
		copied += h.Rows
		// A mend makes a head count a row too many until it has ended, so that listings fail, and has to write to the directory before
		// that. The last child inherits that row.
		if digit == len(hexDigits)-1 && copied == b.head.Rows-1 {
			if mending, err := d.isBeingMended(ctx); err != nil {
				return err
			} else if mending {
				h.Rows, h.Entries, copied = h.Rows+1, h.Entries+1, copied+1
			}
		}
		h.Step, h.Refused = b.head.Step, b.head.Refused
		// If another process has finished the split and is clearing the bucket, these rows may be incomplete. But then the child
		// exists, and this batch does nothing.
		if _, err := d.apply(ctx, d.newBucket(child, h, rows)); err != nil {
			return err
		}
	}
	if copied != b.head.Rows {
		if now, _, err := d.get(ctx, b.prefix); err != nil || now.head.State != frozen {
			return err
		}
		return fault.Errorf(fault.Lost, "directory %s should have %d rows but has %d", d.partition(b.prefix), b.head.Rows, copied)
	}
	if applied, err := d.apply(ctx, d.update(b, head{State: split}, nil)); err != nil || !applied {
		return err
	}
	return d.clear(ctx, b.prefix)
}

// isBeingMended reports whether any row of the directory is pending.
func (d *directory) isBeingMended(ctx context.Context) (bool, error) {
	pending, err := d.Pending(ctx)
	return slices.ContainsFunc(pending.Rows, func(r Row) bool { return strings.HasPrefix(r.Partition, d.partition("")) }), err
}

// rowsOfChild returns the rows of a bucket that belong to one of its children, and their totals.
func (d *directory) rowsOfChild(ctx context.Context, prefix, child string) (h head, rows []store.Row, err error) {
	for _, kind := range []byte{kindSubdir, kindEntry, kindCheckpoint, kindTrash} {
		from, to := keyRange(kind, child)
		for row, err := range store.Rows(ctx, d.table, d.partition(prefix), from, to) {
			var s slot
			if err == nil {
				s, err = d.open(row)
			}
			if err != nil {
				return h, nil, err
			}
			h.count(1, kind, s)
			rows = append(rows, row)
		}
	}
	return h, rows, nil
}

// keyRange returns the bounds of the keys of one kind whose hashes start with prefix.
func keyRange(kind byte, prefix string) (from, to []byte) {
	const bits = 4 * maxPrefix
	first := uint64(kind) << bits
	for i := range len(prefix) {
		first |= uint64(strings.IndexByte(hexDigits, prefix[i])) << (bits - 4*(i+1))
	}
	key := func(n uint64) []byte { return binary.BigEndian.AppendUint64(nil, n)[8-(1+bits/8):] }
	return key(first), key(first + 1<<(bits-4*len(prefix)))
}

// clear removes the rows, but not the head, of a bucket that is split or emptied. Nothing reads those rows, so any that a crash
// leaves behind only take up room.
func (d *directory) clear(ctx context.Context, prefix string) error {
	const rowsPerBatch = 20_000
	batch := store.Batch{Partition: d.partition(prefix)}
	for row, err := range store.Rows(ctx, d.table, batch.Partition, store.After(headKey), nil) {
		if err != nil {
			return err
		}
		batch.Set = append(batch.Set, store.Row{Key: row.Key})
		if len(batch.Set) == rowsPerBatch {
			if _, err := d.apply(ctx, batch); err != nil {
				return err
			}
			batch.Set = nil
		}
	}
	_, err := d.apply(ctx, batch)
	return err
}
