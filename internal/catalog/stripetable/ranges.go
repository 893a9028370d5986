package stripetable

import (
	"bytes"
	"context"
	"iter"
	"strconv"

	"nlda/internal/store"
	"nlda/stripe"
)

const (
	// Listing the partitions is one call, but on Ceph it goes through the whole catalog. So they are listed only if the archive has
	// proved to be small, by emptyRun empty partitions in a row, and only if that can save more than fewScans scans.
	emptyRun = 4
	fewScans = 256
)

// Range is the partitions from First up to, but not including, End. They are numbered by the first three hex digits of their
// stripes' ids, from 0 to 4,095.
type Range struct{ First, End int }

// MaxParts is the most ranges that the partitions can be cut into.
const MaxParts = Partitions

// Part returns one of several ranges of nearly equal size that together cover all partitions.
func Part(index, parts int) Range {
	return Range{index * Partitions / parts, (index + 1) * Partitions / parts}
}

// bounds returns a partition's name, and the range of keys that its records lie in.
func bounds(number int) (partition string, from, to []byte) {
	lowest := stripe.ID{byte(number >> 4), byte(number << 4)}
	highest := append([]byte{lowest[0], lowest[1] | 0xf}, bytes.Repeat([]byte{0xff}, len(lowest)-2)...)
	return stripePartition(lowest), lowest[:], store.After(highest)
}

// StripesIn is like Stripes for a range of partitions. Unless after is nil, it reads only the records whose ids are higher.
func (t *Table) StripesIn(ctx context.Context, r Range, after *stripe.ID) iter.Seq2[*Stripe, error] {
	return func(yield func(*Stripe, error) bool) {
		first, empty := r.First, 0
		if after != nil {
			first = max(first, PartitionOf(*after))
		}
		var listed []bool
		for number := first; number < r.End; number++ {
			if listed == nil && empty == emptyRun && r.End-number > fewScans {
				var err error
				if listed, _, err = t.listPartitions(ctx); err != nil {
					yield(nil, err)
					return
				}
			}
			if listed != nil && !listed[number] {
				continue
			}
			partition, from, to := bounds(number)
			if after != nil && number == PartitionOf(*after) {
				from = store.After(after[:])
			}
			empty++
			box := t.rows.Ring.Box(partition)
			for row, err := range store.Rows(ctx, t.rows.Table, partition, from, to) {
				if err != nil {
					yield(nil, err)
					return
				}
				empty = 0
				if !t.keys.HasRetiredKey(row.Value) && !yield(t.openStripe(ctx, box, row)) {
					return
				}
			}
		}
	}
}

// listPartitions reports for each partition whether it exists, and counts those that do.
func (t *Table) listPartitions(ctx context.Context) (listed []bool, count int, err error) {
	listed = make([]bool, Partitions)
	for partition, err := range t.rows.Table.Partitions(ctx, Prefix) {
		if err != nil {
			return nil, 0, err
		} else if n, err := strconv.ParseUint(partition[len(Prefix):], 16, 12); err == nil {
			listed[n], count = true, count+1
		}
	}
	return listed, count, nil
}

// EstimateStripes returns a rough number of stripe records, for cutting work into parts. It takes a few calls, and counts no
// further than about four million.
func (t *Table) EstimateStripes(ctx context.Context) (int, error) {
	const samples = 4
	found := 0
	for i := range samples {
		partition, from, to := bounds(Part(i, samples).First)
		page, err := t.rows.Table.Scan(ctx, partition, from, to)
		if err != nil {
			return 0, err
		} else if len(page) == 0 { // so most partitions have few records
			_, count, err := t.listPartitions(ctx)
			return count, err
		}
		found += len(page)
	}
	return found * Partitions / samples, nil
}
