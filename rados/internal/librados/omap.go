package librados

// #include "api.h"
import "C"

import (
	"context"
	"unsafe"
)

// Pair is a key of an object's map, and its value. An empty value stands for an absent key.
type Pair struct{ Key, Value []byte }

// list is an array of strings, as librados takes one.
type list struct {
	starts  []*C.char
	lengths []C.size_t
}

func (l *list) add(held *pinned, data []byte) {
	l.starts, l.lengths = append(l.starts, held.chars(data)), append(l.lengths, C.size_t(len(data)))
}

// Swap changes an object's map, and makes the object if need be. Unless every pair in expect is there, it does
// nothing, and the error is ECANCELED.
func (p *Pool) Swap(ctx context.Context, o Object, expect, change []Pair) error {
	return p.write(ctx, o, func(op unsafe.Pointer) {
		C.fta_write_op_create(op, C.FTA_CREATE_IDEMPOTENT, nil)
		for _, e := range expect {
			C.fta_write_op_omap_cmp2(op, chars(e.Key), C.FTA_CMPXATTR_OP_EQ, chars(e.Value), C.size_t(len(e.Key)), C.size_t(len(e.Value)), nil)
		}
		var held pinned
		defer held.Unpin()
		var keys, values, gone list
		for _, pair := range change {
			if len(pair.Value) == 0 {
				gone.add(&held, pair.Key)
			} else {
				keys.add(&held, pair.Key)
				values.add(&held, pair.Value)
			}
		}
		if n := len(gone.starts); n > 0 {
			C.fta_write_op_omap_rm_keys2(op, &gone.starts[0], &gone.lengths[0], C.size_t(n))
		}
		if n := len(keys.starts); n > 0 {
			C.fta_write_op_omap_set2(op, &keys.starts[0], &values.starts[0], &keys.lengths[0], &values.lengths[0], C.size_t(n))
		}
	})
}

// Lookup returns those of the keys that are in an object's map, in order.
func (p *Pool) Lookup(ctx context.Context, o Object, keys [][]byte) ([]Pair, error) {
	pairs, _, err := p.readPairs(ctx, o, func(op unsafe.Pointer, held *pinned, iterator *unsafe.Pointer, result *C.int) {
		var l list
		for _, key := range keys {
			l.add(held, key)
		}
		C.fta_read_op_omap_get_vals_by_keys2(op, unsafe.SliceData(l.starts), C.size_t(len(keys)), unsafe.SliceData(l.lengths), iterator, result)
	})
	return pairs, err
}

// Scan returns the object's version and the first pairs whose keys sort after a string and start with a prefix. Neither can hold a
// zero byte. It returns up to most pairs, and fewer if the OSD has a lower limit.
func (p *Pool) Scan(ctx context.Context, o Object, after, prefix string, most int) (pairs []Pair, version uint64, err error) {
	return p.readPairs(ctx, o, func(op unsafe.Pointer, held *pinned, iterator *unsafe.Pointer, result *C.int) {
		C.fta_read_op_omap_get_vals2(op, text(after), text(prefix), C.uint64_t(most), iterator, output[C.uchar](held), result)
	})
}

func (p *Pool) readPairs(ctx context.Context, o Object, build func(unsafe.Pointer, *pinned, *unsafe.Pointer, *C.int)) (pairs []Pair, version uint64, err error) {
	var iterator unsafe.Pointer
	out, err := p.read(ctx, o, func(op unsafe.Pointer, held *pinned, result *C.int) { build(op, held, &iterator, result) })
	defer C.fta_omap_get_end(iterator)
	var key, value *C.char
	var keyLen, valueLen C.size_t
	for err == nil {
		if err = errno(C.fta_omap_get_next2(iterator, &key, &value, &keyLen, &valueLen)); err == nil && key == nil {
			return pairs, out.version, nil
		}
		pairs = append(pairs, Pair{C.GoBytes(unsafe.Pointer(key), C.int(keyLen)), C.GoBytes(unsafe.Pointer(value), C.int(valueLen))})
	}
	return nil, 0, err
}
