package rados

import (
	"bytes"
	"context"
	"encoding/hex"
	"strings"

	"nlda/internal/store"
	"nlda/rados/internal/librados"
)

// An OSD takes no upper bound for a scan. It takes a prefix, and stops at the first key that lacks it. Where a prefix cannot
// express the bound, a scan asks for firstPage rows, and for pageGrowth times as many while all that it gets are in its range.
const firstPage, pageGrowth = 16, 8

func (t table) Scan(ctx context.Context, partition string, from, to []byte) ([]store.Row, error) {
	prefix, exact := rangePrefix(from, to)
	most := firstPage
	if exact {
		most = store.MaxRows
	}
	// Each attempt starts at from again, since the rows must be those of one instant.
	for ; ; most = min(most*pageGrowth, store.MaxRows) {
		pairs, _, err := t.scan(ctx, partition, from, prefix, most)
		if err != nil {
			return nil, err
		}
		rows, err := rowsBelow(pairs, to)
		if err != nil || len(rows) < most || most == store.MaxRows {
			return rows, err
		}
	}
}

// rangePrefix returns a prefix that all stored keys with from <= key < to have. It is exact if no key from to on has it too.
func rangePrefix(from, to []byte) (prefix string, exact bool) {
	if len(to) == 0 {
		return "", to == nil
	}
	// Every key below to either sorts no later than last, or starts with it. If to ends in a zero, only the first can be.
	last, final := bytes.Clone(to[:len(to)-1]), to[len(to)-1]
	if final > 0 {
		last = append(last, final-1)
	}
	low, high, n := hex.EncodeToString(from), hex.EncodeToString(last), 0
	for n < min(len(low), len(high)) && low[n] == high[n] {
		n++
	}
	return high[:n], final > 0 && strings.Trim(high[n:], "f") == ""
}

func rowsBelow(pairs []librados.Pair, to []byte) (rows []store.Row, err error) {
	for _, pair := range pairs {
		key, err := decodeKey(pair.Key)
		if err != nil {
			return nil, err
		}
		if to != nil && bytes.Compare(key, to) >= 0 {
			break
		}
		rows = append(rows, store.Row{Key: key, Value: pair.Value})
	}
	return rows, nil
}

// scan fetches the first pairs from a key on, as long as their stored keys have the prefix.
func (t table) scan(ctx context.Context, partition string, from []byte, prefix string, most int) (pairs []librados.Pair, version uint64, err error) {
	err = t.read(ctx, func(ctx context.Context) (err error) {
		pairs, version, err = t.catalogPool.Scan(ctx, librados.Object{Name: partition}, hex.EncodeToString(from), prefix, most)
		return err
	})
	t.scanned.Add(int64(len(pairs)))
	return pairs, version, err
}
