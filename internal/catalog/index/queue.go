package index

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"fmt"
	"iter"
	"math/rand/v2"
	"slices"

	"nlda/internal/base/parallel"
	"nlda/internal/catalog/format"
	"nlda/internal/store"
	"nlda/stripe"
)

// QueuePrefix starts the name of each partition of the queues.
const QueuePrefix = "q/"

const (
	queuePartitions = 8
	// MaxListed is how many items a writer should gather for one write.
	MaxListed = 8192
	// maxInRow keeps a page of rows small.
	maxInRow = 512
)

// Queue is a kind of work that waits for gc or for a snapshot. A queue has no order. Its reader removes a row only after it has done
// the work, so the same work may be done twice.
type Queue byte

// The queues, and the fields of Work that each uses.
const (
	// Renamed has the Names whose entry or trash has changed since the last snapshot.
	Renamed Queue = 'n'
	// Uncovered has the Stripes that no snapshot covers yet.
	Uncovered Queue = 'c'
	// Suspects has the Stripes that gc must examine, and what entries have Released of others.
	Suspects Queue = 's'
	// Tiny has the Stripes that wait for others to be merged with.
	Tiny Queue = 't'
	// Untidy says that the disks may have shards which no record names. Its Stripes are dead, and keep their records until an
	// inventory with a number above Pass has ended.
	Untidy Queue = 'u'
	// Emptied has the Dirs that have been destroyed, and still have a head.
	Emptied Queue = 'e'
)

// Name is a name in a directory, by its hash.
type Name struct {
	_    struct{} `cbor:",toarray"`
	Dir  format.ID
	Hash [16]byte
}

// Compare orders names by directory, and then by hash.
func (n Name) Compare(o Name) int {
	return cmp.Or(bytes.Compare(n.Dir[:], o.Dir[:]), bytes.Compare(n.Hash[:], o.Hash[:]))
}

// Release says that an entry may have stopped needing some bytes of a stripe.
type Release struct {
	_      struct{} `cbor:",toarray"`
	Stripe stripe.ID
	Bytes  int64
}

// Work is one row of a queue.
type Work struct {
	Names    []Name      `cbor:"1,keyasint,omitempty"`
	Stripes  []stripe.ID `cbor:"2,keyasint,omitempty"`
	Released []Release   `cbor:"3,keyasint,omitempty"`
	Dirs     []format.ID `cbor:"4,keyasint,omitempty"`
	Pass     uint64      `cbor:"5,keyasint,omitzero"`

	// Ticket is what Remove takes.
	Ticket Ticket `cbor:"-"`
}

// Validate accepts any value.
func (*Work) Validate() error { return nil }

// Ticket is the key of a queue's row: the queue, the number of its partition, and random bytes.
type Ticket [18]byte

func queuePartition(n byte) string { return fmt.Sprint(QueuePrefix, n) }

// split cuts work into rows.
func (w *Work) split() (rows []*Work) {
	for i := 0; i == 0 || i < max(len(w.Names), len(w.Stripes), len(w.Released), len(w.Dirs)); i += maxInRow {
		rows = append(rows, &Work{Names: rowOf(w.Names, i), Stripes: rowOf(w.Stripes, i), Released: rowOf(w.Released, i), Dirs: rowOf(w.Dirs, i), Pass: w.Pass})
	}
	return rows
}

func rowOf[T Name | stripe.ID | Release | format.ID](all []T, first int) []T {
	return all[min(first, len(all)):min(first+maxInRow, len(all))]
}

// Add adds work to some queues. Renamed gets it twice, in different partitions, since a rebuild would miss files if a row of it were lost.
func (x *Index) Add(ctx context.Context, work map[Queue]*Work) error {
	var batches []store.Batch
	first := byte(rand.N(queuePartitions))
	for i := range byte(2) {
		n := (first + i) % queuePartitions
		batch := store.Batch{Partition: queuePartition(n)}
		for q, w := range work {
			if i > 0 && q != Renamed {
				continue
			}
			for _, row := range w.split() {
				key := binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64([]byte{byte(q), n}, rand.Uint64()), rand.Uint64())
				batch.Set = append(batch.Set, x.Seal(batch.Partition, key, row))
			}
		}
		if len(batch.Set) > 0 {
			batches = append(batches, batch)
		}
	}
	if len(batches) == 0 {
		return nil
	}
	_, err := x.Rows.Table.Apply(ctx, batches...)
	return err
}

// AddStripes adds any number of stripes to a queue. pass is for Work.Pass.
func (x *Index) AddStripes(ctx context.Context, q Queue, ids []stripe.ID, pass uint64) error {
	for some := range slices.Chunk(ids, MaxListed) {
		if err := x.Add(ctx, map[Queue]*Work{q: {Stripes: some, Pass: pass}}); err != nil {
			return err
		}
	}
	return nil
}

// Read yields the rows of a queue. It yields each that is there during the whole call, and stops at the first error.
func (x *Index) Read(ctx context.Context, q Queue) iter.Seq2[*Work, error] {
	return func(yield func(*Work, error) bool) {
		var pages [queuePartitions][]store.Row
		past := []byte{byte(q) + 1}
		err := parallel.Try(len(pages), len(pages), func(n int) (err error) {
			pages[n], err = x.Rows.Table.Scan(ctx, queuePartition(byte(n)), []byte{byte(q)}, past)
			return err
		})
		for n, page := range pages {
			for partition := queuePartition(byte(n)); err == nil && len(page) > 0; {
				for _, row := range page {
					w, err := Open[Work](x, partition, row)
					if err == nil {
						copy(w.Ticket[:], row.Key)
					}
					if !yield(w, err) || err != nil {
						return
					}
				}
				page, err = x.Rows.Table.Scan(ctx, partition, store.After(page[len(page)-1].Key), past)
			}
		}
		if err != nil {
			yield(nil, err)
		}
	}
}

// HasWork reports whether a queue has any row.
func (x *Index) HasWork(ctx context.Context, q Queue) (bool, error) {
	for _, err := range x.Read(ctx, q) {
		return err == nil, err
	}
	return false, nil
}

// Remove removes rows from their queues.
func (x *Index) Remove(ctx context.Context, tickets []Ticket) error {
	for some := range slices.Chunk(tickets, store.MaxRows) {
		var batches []store.Batch
		for n := range byte(queuePartitions) {
			batch := store.Batch{Partition: queuePartition(n)}
			for _, t := range some {
				if t[1] == n {
					batch.Set = append(batch.Set, store.Row{Key: t[:]})
				}
			}
			if len(batch.Set) > 0 {
				batches = append(batches, batch)
			}
		}
		if _, err := x.Rows.Table.Apply(ctx, batches...); err != nil {
			return err
		}
	}
	return nil
}
