//go:build !race

package stripeio

import "golang.org/x/sys/unix"

// allocate takes memory from outside Go's heap. Inside it, the collector would let garbage grow to the size of the
// stripes before running.
func allocate(size int) ([]byte, error) {
	mem, err := unix.Mmap(-1, 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
	if err == nil {
		_ = unix.Madvise(mem, unix.MADV_HUGEPAGE) // only a hint
	}
	return mem, err
}

func free(mem []byte) {
	if err := unix.Munmap(mem); err != nil {
		panic(err) // it was not from allocate
	}
}
