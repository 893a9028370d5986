// Package vmlimit keeps a process within a limit on its address space, as `ulimit -v` sets on many login nodes.
//
// Go's runtime ends the process with a long trace if it cannot map memory for its heap or for a thread. So what the limit leaves
// above the runtime's own reservations is divided beforehand: a quarter for threads, which package startup sees to, a quarter or
// leastHeap for the heap, and the rest for buffers outside the heap. Only a buffer can be refused with an error.
package vmlimit

import (
	"fmt"
	"math"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"
)

const (
	// runtimeSize is what the program and Go's runtime have mapped when main begins. Package startup has the same number.
	runtimeSize = 1280 << 20
	leastHeap   = 192 << 20
)

var limit = sync.OnceValue(func() int {
	var l unix.Rlimit
	if unix.Getrlimit(unix.RLIMIT_AS, &l) != nil {
		return math.MaxInt
	}
	return int(min(l.Cur, math.MaxInt))
})

// forBuffers returns how many bytes of buffers a limit leaves room for.
func forBuffers(limit int) int {
	room := limit - runtimeSize
	return max(room-room/4-max(room/4, leastHeap), 0)
}

// limitFor returns a limit that leaves room for so many bytes of buffers.
func limitFor(buffers int) int { return runtimeSize + max(2*buffers, (buffers+leastHeap)/3*4+4) }

// reserved is the sum of the buffers that are mapped.
var reserved atomic.Int64

// Budget lowers the budget of a process's main pool of buffers to what suits the limit, but not below least. It leaves half of the
// room to the smaller pools.
func Budget(wanted, least int) int {
	return min(wanted, max((forBuffers(limit())-int(reserved.Load()))/2, least))
}

// Check returns an error if the limit has no room for one more buffer of that size.
func Check(size int) error { return checkTotal(int(reserved.Load()) + size) }

func checkTotal(buffers int) error {
	if buffers <= forBuffers(limit()) {
		return nil
	}
	const mib = 1 << 20
	return fmt.Errorf("`ulimit -v` allows %d MiB of address space, and this needs %d MiB: raise it, or go through a daemon",
		limit()/mib, (limitFor(buffers)+mib-1)/mib)
}

// Reserve counts a buffer that is about to be mapped, or returns an error if there is no room for it beside the others.
func Reserve(size int) error {
	err := checkTotal(int(reserved.Add(int64(size))))
	if err != nil {
		Release(size)
	}
	return err
}

// Release undoes Reserve.
func Release(size int) { reserved.Add(-int64(size)) }
