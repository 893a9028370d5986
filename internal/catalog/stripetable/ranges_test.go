package stripetable

import (
	"bytes"
	"context"
	"errors"
	"iter"
	"math/rand/v2"
	"slices"
	"testing"

	"nlda/cryptex"
	"nlda/internal/catalog/keystate"
	"nlda/internal/catalog/rowstore"
	"nlda/internal/store"
	"nlda/internal/store/memstore"
	"nlda/stripe"
)

type countingTable struct {
	store.Table
	scans, rows, listings int
}

func (c *countingTable) Scan(ctx context.Context, partition string, from, to []byte) ([]store.Row, error) {
	page, err := c.Table.Scan(ctx, partition, from, to)
	c.scans, c.rows = c.scans+1, c.rows+len(page)
	return page, err
}

func (c *countingTable) Partitions(ctx context.Context, prefix string) iter.Seq2[string, error] {
	c.listings++
	return c.Table.Partitions(ctx, prefix)
}

// filled returns a table with random ids and the two extreme ones, in order. Each of their partitions also has a row on either
// side of the records' keys, where there is room. No value can be opened, so each record is yielded as a *BadStripe.
func filled(t *testing.T, random int) (*Table, *countingTable, []stripe.ID) {
	table, source := &countingTable{Table: memstore.NewTable(store.MaxRows)}, rand.NewChaCha8([32]byte{})
	ids := []stripe.ID{{}, stripe.ID(bytes.Repeat([]byte{0xff}, 16))}
	for range random {
		var id stripe.ID
		_, _ = source.Read(id[:])
		ids = append(ids, id)
	}
	rows := rowstore.Store{Table: table, Ring: cryptex.NewKeyring()}
	value := rows.Ring.Box("elsewhere").Seal([]byte("x"), nil)
	for _, id := range ids {
		set := []store.Row{{Key: id[:], Value: value}, {Key: []byte{0}, Value: value}, {Key: bytes.Repeat([]byte{0xff}, 17), Value: value}}
		if _, err := rows.Apply(t.Context(), store.Batch{Partition: stripePartition(id), Set: set}); err != nil {
			t.Fatal(err)
		}
	}
	slices.SortFunc(ids, func(a, b stripe.ID) int { return bytes.Compare(a[:], b[:]) })
	keys, _ := keystate.New(rows)
	return New(rows, keys), table, ids
}

func idsIn(t *testing.T, table *Table, r Range, after *stripe.ID) (ids []stripe.ID) {
	for _, err := range table.StripesIn(t.Context(), r, after) {
		bad, is := errors.AsType[*BadStripe](err)
		if !is {
			t.Fatal(err)
		}
		ids = append(ids, bad.ID)
	}
	return ids
}

func TestRangesYieldEachRecordOnceAndNoOtherRow(t *testing.T) {
	table, counts, ids := filled(t, 40)
	for _, parts := range []int{1, 3, 100, MaxParts} {
		var got []stripe.ID
		for i := range parts {
			got = append(got, idsIn(t, table, Part(i, parts), nil)...)
		}
		if !slices.Equal(got, ids) {
			t.Errorf("%d parts yield %d of %d records", parts, len(got), len(ids))
		}
	}
	for i, id := range ids {
		counts.scans, counts.rows = 0, 0
		rest := ids[i+1:]
		if got := idsIn(t, table, Part(0, 1), &id); !slices.Equal(got, rest) || counts.rows != len(rest) || counts.scans > fewScans+2*len(ids) {
			t.Errorf("after record %d: %d records, from %d rows in %d scans", i, len(got), counts.rows, counts.scans)
		}
	}
	if n, err := table.EstimateStripes(t.Context()); err != nil || n < len(ids)-2 || n > len(ids) {
		t.Errorf("%d records are estimated as %d: %v", len(ids), n, err)
	}
}

func TestALargeArchiveIsNotListed(t *testing.T) {
	table, counts, ids := filled(t, 30_000)
	n, err := table.EstimateStripes(t.Context())
	if got := idsIn(t, table, Part(0, 1), nil); err != nil || n < len(ids)/2 || n > 2*len(ids) || !slices.Equal(got, ids) || counts.listings > 0 {
		t.Errorf("of %d records, %d are estimated and %d read, with %d listings: %v", len(ids), n, len(got), counts.listings, err)
	}
}
