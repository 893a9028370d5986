package rados

import (
	"bytes"
	"strings"
	"testing"

	"nlda/internal/store"
)

func TestARangesPrefixLeavesOutNoneOfItsKeys(t *testing.T) {
	keys := [][]byte{{}}
	for i := 0; len(keys[i]) < 3; i++ {
		for _, b := range []byte{0, 0x0f, 0x10, 0x11, 0xff} {
			keys = append(keys, append(bytes.Clone(keys[i]), b))
		}
	}
	for _, from := range keys {
		for _, to := range keys {
			prefix, exact := rangePrefix(from, to)
			for _, key := range keys[1:] {
				has, below := strings.HasPrefix(string(encodeKey(key)), prefix), bytes.Compare(key, to) < 0
				if bytes.Compare(key, from) >= 0 && (below && !has || exact && has && !below) {
					t.Fatalf("from %x to %x the prefix is %q (exact: %v), which is wrong for %x", from, to, prefix, exact, key)
				}
			}
		}
	}
}

// scanBounds counts the rows that an OSD sends for scans that end before the partition does.
func (s space) scanBounds() {
	opened, _ := s.openTable().(table)
	defer opened.Close()
	batch := store.Batch{Partition: "p"}
	for kind, rows := range map[byte]int{'a': 3, 'm': 100, 'z': 1500} {
		for i := range rows {
			batch.Set = append(batch.Set, store.Row{Key: []byte{kind, byte(i >> 8), byte(i)}, Value: []byte("v")})
		}
	}
	_, err := opened.Apply(s.t.Context(), batch)
	must(s.t, err)
	for _, c := range []struct {
		from, to      string
		rows, fetched int
	}{
		{"a", "b", 3, 3},
		{"a\x00\x02\x00", "b", 0, 0},
		{"b", "c", 0, 0},
		{"m", "n", 100, 100},
		{"z", "{", 1000, 1000},
		// No prefix expresses the rest.
		{"", "b", 3, 16},
		{"z\x00\x01", "z\x00\x03", 2, 15},
		{"a", "z", 103, 16 + 128},
		{"a", "z\x05", 1000, 16 + 128 + 1000},
	} {
		opened.scanned.Store(0)
		rows, err := opened.Scan(s.t.Context(), "p", []byte(c.from), []byte(c.to))
		if fetched := int(opened.scanned.Load()); err != nil || len(rows) != c.rows || fetched != c.fetched {
			s.t.Errorf("from %q to %q: %d rows were fetched for %d, want %d for %d: %v", c.from, c.to, fetched, len(rows), c.fetched, c.rows, err)
		}
	}
}
