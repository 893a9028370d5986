package librados

// #include "api.h"
import "C"

import (
	"context"
	"encoding/binary"
	"unsafe"
)

// Create writes a new object, whole or not at all. If it exists, the error is EEXIST.
func (p *Pool) Create(ctx context.Context, o Object, data []byte) error {
	return p.write(ctx, o, func(op unsafe.Pointer) {
		C.fta_write_op_create(op, C.FTA_CREATE_EXCLUSIVE, nil)
		C.fta_write_op_write_full(op, chars(data), C.size_t(len(data)))
	})
}

// Read fills buf from offset, as far as the object goes.
func (p *Pool) Read(ctx context.Context, o Object, offset int64, buf []byte) (int, error) {
	if len(buf) == 0 { // to an OSD, a length of zero means all of it
		_, err := p.Size(ctx, o)
		return 0, err
	}
	var held pinned
	defer held.Unpin()
	out, err := p.await(ctx, o, func(name *C.char, completion unsafe.Pointer) C.int {
		return C.fta_aio_read(p.io, name, completion, held.chars(buf), C.size_t(len(buf)), C.uint64_t(offset))
	})
	return out.count, err
}

// Size returns the length of an object.
func (p *Pool) Size(ctx context.Context, o Object) (int64, error) {
	var size *C.uint64_t
	_, err := p.read(ctx, o, func(op unsafe.Pointer, held *pinned, result *C.int) {
		size = output[C.uint64_t](held)
		C.fta_read_op_stat(op, size, nil, result)
	})
	return int64(*size), err
}

// Checksums has the OSD compute the CRC32C of each of an object's first n blocks. There must be at least one.
func (p *Pool) Checksums(ctx context.Context, o Object, blockSize, n int) ([]uint32, error) {
	seed := []byte{0xff, 0xff, 0xff, 0xff}
	reply := make([]byte, 4+4*n) // a count, then the sums
	_, err := p.read(ctx, o, func(op unsafe.Pointer, held *pinned, result *C.int) {
		C.fta_read_op_checksum(op, C.FTA_CHECKSUM_TYPE_CRC32C, chars(seed), C.size_t(len(seed)),
			0, C.size_t(n*blockSize), C.size_t(blockSize), held.chars(reply), C.size_t(len(reply)), result)
	})
	if err != nil {
		return nil, err
	}
	sums := make([]uint32, min(n, int(binary.LittleEndian.Uint32(reply))))
	for i := range sums {
		sums[i] = ^binary.LittleEndian.Uint32(reply[4+4*i:]) // Ceph leaves out the standard's last inversion
	}
	return sums, nil
}

// Remove removes an object.
func (p *Pool) Remove(ctx context.Context, o Object) error {
	return p.write(ctx, o, func(op unsafe.Pointer) { C.fta_write_op_remove(op) })
}

// RemoveVersion removes an object unless it has changed, in which case the error is ERANGE or EOVERFLOW.
func (p *Pool) RemoveVersion(ctx context.Context, o Object, version uint64) error {
	return p.write(ctx, o, func(op unsafe.Pointer) {
		C.fta_write_op_assert_version(op, C.uint64_t(version))
		C.fta_write_op_remove(op)
	})
}
