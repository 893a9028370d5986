package growth

import (
	"context"
	"iter"
	"strings"
	"sync/atomic"
	"time"

	"nlda/internal/catalog/backrefs"
	"nlda/internal/catalog/stripetable"
	"nlda/internal/store"
)

// Cost is what one command has taken.
type Cost struct {
	Command string
	// Trips counts the calls to the catalog's table. A write counts once for each partition that it changes, as it does on Ceph.
	Trips int64
	// StripeScans counts those of them that scan a partition of stripe records or of their back-references. The number of such
	// partitions is fixed, so in a large archive one scan has a thousand stripes, but in a small one it has one or two.
	StripeScans int64
	// Read counts the keys that were looked up, and the rows and partitions that were listed. Written counts the rows that were set
	// or removed, or would have been if their conditions had held.
	Read, Written int64
	// CPU is the processor time of the whole process.
	CPU time.Duration
}

// meter counts the use of a table.
type meter struct {
	store.Table
	trips, stripeScans, read, written atomic.Int64
}

func (m *meter) Get(ctx context.Context, partition string, keys ...[]byte) ([][]byte, error) {
	m.trips.Add(1)
	m.read.Add(int64(len(keys)))
	return m.Table.Get(ctx, partition, keys...)
}

func (m *meter) Scan(ctx context.Context, partition string, from, to []byte) ([]store.Row, error) {
	rows, err := m.Table.Scan(ctx, partition, from, to)
	m.trips.Add(1)
	m.read.Add(int64(len(rows)))
	if strings.HasPrefix(partition, stripetable.Prefix) || strings.HasPrefix(partition, backrefs.Prefix) {
		m.stripeScans.Add(1)
	}
	return rows, err
}

func (m *meter) Apply(ctx context.Context, batches ...store.Batch) ([]bool, error) {
	m.trips.Add(int64(len(batches)))
	for _, b := range batches {
		m.written.Add(int64(len(b.Set)))
	}
	return m.Table.Apply(ctx, batches...)
}

func (m *meter) Partitions(ctx context.Context, prefix string) iter.Seq2[string, error] {
	return func(yield func(string, error) bool) {
		m.trips.Add(1)
		for name, err := range m.Table.Partitions(ctx, prefix) {
			m.read.Add(1)
			if !yield(name, err) {
				return
			}
		}
	}
}
