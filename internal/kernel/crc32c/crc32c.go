// Package crc32c computes the checksums of blocks. With AVX-512 and VPCLMULQDQ it is twice as fast as the standard library, which it
// otherwise uses.
package crc32c

import (
	"hash/crc32"
	"math/bits"
	"slices"
	"sync"
)

// group is how many bytes the kernel takes at a time.
const group = 256

var table = crc32.MakeTable(crc32.Castagnoli)

// Checksum returns the CRC32C of data.
func Checksum(data []byte) uint32 {
	if len(data) < 4*group || !usable() {
		return crc32.Checksum(data, table)
	}
	return byFolding(data)
}

// usable reports whether the processor has the kernel, and that gives the standard library's results.
var usable = sync.OnceValue(func() bool {
	data := make([]byte, 5*group+1)
	for i := range data {
		data[i] = byte(i*i + i>>8)
	}
	return supported() && !slices.ContainsFunc([]int{group, 2*group + 63, len(data)}, func(n int) bool {
		return byFolding(data[:n]) != crc32.Checksum(data[:n], table)
	})
})

// byFolding has the kernel do all whole groups. It reduces them to one group that has the same remainder, and takes the CRC of that.
func byFolding(data []byte) uint32 {
	groups := len(data) / group
	return crc32.Update(fold(&data[0], groups, &factors), table, data[groups*group:])
}

// factors move the two halves of 16 bytes one group further on. They are powers of x, with their bits in the order of a CRC's.
var factors = [2]uint64{power(8*group + 32), power(8*group - 32)}

func power(n int) uint64 {
	p := uint32(1)
	for range n {
		p = p<<1 ^ bits.Reverse32(crc32.Castagnoli)*(p>>31)
	}
	return uint64(bits.Reverse32(p)) << 1
}
