package rados

import (
	"bytes"
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"iter"
	"slices"
	"strings"
	"syscall"

	"nlda/internal/base/fault"
	"nlda/internal/base/parallel"
	"nlda/internal/store"
	"nlda/rados/internal/librados"
)

// table implements store.Table. A partition is an object of that name, and its rows are the object's map.
type table struct{ *client }

// encodeKey returns a key as it is stored: in hex, since a scan cannot start at a key with a zero byte, and with a dot at the
// end. The dot sorts before any digit, so keys keep their order. The digits without the dot sort just before the stored key, so a
// scan that starts after them includes the key.
func encodeKey(key []byte) []byte { return append(hex.AppendEncode(nil, key), '.') }

func decodeKey(stored []byte) ([]byte, error) {
	key, err := hex.AppendDecode(nil, bytes.TrimSuffix(stored, []byte(".")))
	if err != nil || !bytes.Equal(encodeKey(key), stored) {
		return nil, fault.Errorf(fault.Lost, "the catalog has a malformed key, %q", stored)
	}
	return key, nil
}

func encodeRows(rows []store.Row) []librados.Pair {
	pairs := make([]librados.Pair, len(rows))
	for i, row := range rows {
		pairs[i] = librados.Pair{Key: encodeKey(row.Key), Value: row.Value}
	}
	return pairs
}

func (t table) limited(ctx context.Context, call func(context.Context) error) error {
	return t.within(ctx, t.timeout, "the Ceph pool "+t.CatalogPool, call)
}

// read is like limited, but treats an object that does not exist as an empty one.
func (t table) read(ctx context.Context, call func(context.Context) error) error {
	if err := t.limited(ctx, call); !errors.Is(err, syscall.ENOENT) {
		return err
	}
	return nil
}

func (t table) Close() error { return t.release() }

func (t table) Get(ctx context.Context, partition string, keys ...[]byte) ([][]byte, error) {
	if len(keys) > store.MaxRows {
		return nil, fmt.Errorf("a look-up of %d keys is past the limit of %d", len(keys), store.MaxRows)
	}
	encoded := make([][]byte, len(keys))
	for i, key := range keys {
		encoded[i] = encodeKey(key)
	}
	var found []librados.Pair
	err := t.read(ctx, func(ctx context.Context) (err error) {
		found, err = t.catalogPool.Lookup(ctx, librados.Object{Name: partition}, encoded)
		return err
	})
	if err != nil {
		return nil, err
	}
	values := make([][]byte, len(keys))
	for i, key := range encoded {
		if at, ok := slices.BinarySearchFunc(found, key, func(p librados.Pair, key []byte) int { return bytes.Compare(p.Key, key) }); ok {
			values[i] = found[at].Value
		}
	}
	return values, nil
}

func (t table) Apply(ctx context.Context, batches ...store.Batch) ([]bool, error) {
	applied := make([]bool, len(batches))
	err := parallel.Try(len(batches), smallOps, func(i int) error {
		b := batches[i]
		err := t.limited(ctx, func(ctx context.Context) error {
			return t.catalogPool.Swap(ctx, librados.Object{Name: b.Partition}, encodeRows(b.If), encodeRows(b.Set))
		})
		if errors.Is(err, syscall.ECANCELED) {
			return nil
		}
		applied[i] = err == nil
		if applied[i] && !slices.ContainsFunc(b.Set, func(r store.Row) bool { return r.Value != nil }) {
			t.removeIfEmpty(ctx, b.Partition)
		}
		return err
	})
	return applied, err
}

// removeIfEmpty removes a partition's object if it has no keys. It may fail, or lose a race with a writer. That is harmless,
// since an empty object only wastes space.
func (t table) removeIfEmpty(ctx context.Context, partition string) {
	// To an OSD, a version of zero means any.
	if pairs, version, err := t.scan(ctx, partition, nil, "", 1); err == nil && len(pairs) == 0 && version != 0 {
		_ = t.limited(ctx, func(ctx context.Context) error {
			return t.catalogPool.RemoveVersion(ctx, librados.Object{Name: partition}, version)
		})
	}
}

func (t table) Partitions(ctx context.Context, prefix string) iter.Seq2[string, error] {
	return func(yield func(string, error) bool) {
		err := pages(ctx, t.catalogPool, 0, 1, t.limited, func(page []librados.Object) error {
			page = slices.DeleteFunc(page, func(o librados.Object) bool { return !strings.HasPrefix(o.Name, prefix) })
			hasKey := make([]bool, len(page))
			err := parallel.Try(len(page), smallOps, func(i int) error {
				pairs, _, err := t.scan(ctx, page[i].Name, nil, "", 1)
				hasKey[i] = len(pairs) > 0
				return err
			})
			for i := 0; err == nil && i < len(page); i++ {
				if hasKey[i] && !yield(page[i].Name, nil) {
					return errListingStopped
				}
			}
			return err
		})
		if err != nil && !errors.Is(err, errListingStopped) {
			yield("", err)
		}
	}
}
