package librados

// #include "api.h"
import "C"

import (
	"context"
	"runtime"
	"unsafe"
)

const pageSize = 1000

// Listing is the objects in one slice of a pool. After an error it must not be used again.
type Listing struct {
	pool     *Pool
	from, to *cursor
}

// List starts a listing of one slice of a pool that is cut into equal slices. With 2^n slices, slice i has the objects whose
// hashes end in the n bits of i, reversed.
func (p *Pool) List(slice, of int) *Listing {
	l := &Listing{p, p.cursor(), p.cursor()}
	begin, end := C.fta_object_list_begin(p.io), C.fta_object_list_end(p.io)
	C.fta_object_list_slice(p.io, begin, end, C.size_t(slice), C.size_t(of), &l.from.at, &l.to.at)
	C.fta_object_list_cursor_free(p.io, begin)
	C.fta_object_list_cursor_free(p.io, end)
	return l
}

// Done reports whether there are no more pages.
func (l *Listing) Done() bool {
	defer runtime.KeepAlive(l)
	return C.fta_object_list_cursor_cmp(l.pool.io, l.from.at, l.to.at) >= 0
}

// Next returns the next page, which may be empty.
func (l *Listing) Next(ctx context.Context) ([]Object, error) { return block(ctx, l.pool.conn, l.next) }

// cursor is a place in a listing. The garbage collector frees it, since a call that was given up may still be using it.
// By then the pool may be closed, but freeing a cursor makes no use of the pool.
type cursor struct{ at unsafe.Pointer }

func (p *Pool) cursor() *cursor {
	c := &cursor{C.fta_object_list_begin(p.io)}
	runtime.AddCleanup(c, func(at unsafe.Pointer) { C.fta_object_list_cursor_free(nil, at) }, c.at)
	return c
}

func (l *Listing) next() ([]Object, error) {
	defer runtime.KeepAlive(l)
	items := make([]C.rados_object_list_item, pageSize)
	n := C.fta_object_list(l.pool.io, l.from.at, l.to.at, pageSize, nil, 0, &items[0], &l.from.at)
	if n < 0 {
		return nil, errno(n)
	}
	defer C.fta_object_list_free(C.size_t(n), &items[0])
	page := make([]Object, n)
	for i, item := range items[:n] {
		page[i] = Object{
			Name: C.GoStringN(item.oid, C.int(item.oid_length)), Locator: C.GoStringN(item.locator, C.int(item.locator_length)),
			Namespace: C.GoStringN(item.nspace, C.int(item.nspace_length)),
		}
	}
	return page, nil
}
