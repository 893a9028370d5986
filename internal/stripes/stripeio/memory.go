//go:build !race

package stripeio

import (
	"golang.org/x/sys/unix"

	"nlda/internal/base/dma"
	"nlda/internal/host/vmlimit"
)

// allocate takes memory from outside Go's heap. Inside it, the collector would let garbage grow to the size of the
// stripes before running.
func allocate(size int) ([]byte, error) {
	if err := vmlimit.Reserve(size); err != nil {
		return nil, err
	}
	mem, err := unix.Mmap(-1, 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
	if err != nil {
		vmlimit.Release(size)
		return nil, err
	}
	_ = unix.Madvise(mem, unix.MADV_HUGEPAGE) // only a hint
	dma.Offer(mem)
	return mem, nil
}

func free(mem []byte) {
	if !dma.Withdraw(mem) {
		_ = unix.Madvise(mem, unix.MADV_DONTNEED) // which frees the pages that the device has let go of
		return
	}
	if err := unix.Munmap(mem); err != nil {
		panic(err) // it was not from allocate
	}
	vmlimit.Release(len(mem))
}
