package mount

import (
	"sync"
	"syscall"
)

// userMemory bounds what one user's open files may hold, and likewise the open directories. It is the mount's memory, which no limit of
// the user's counts.
const userMemory = 256 << 20

// handles has the files or the directories that are open, by the numbers that the kernel has for them.
type handles[T comparable] struct {
	mu     sync.Mutex
	last   uint64
	open   map[uint64]handle[T]
	byUser map[uint32]int
}

type handle[T comparable] struct {
	opened T
	uid    uint32
	size   int
}

// add takes what a user has opened, and about how much memory that holds.
func (h *handles[T]) add(opened T, uid uint32, size int) (number uint64, _ error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.open == nil {
		h.open, h.byUser = map[uint64]handle[T]{}, map[uint32]int{}
	}
	if h.byUser[uid]+size > userMemory {
		return 0, refusal(syscall.EMFILE)
	}
	h.last++
	h.open[h.last] = handle[T]{opened, uid, size}
	h.byUser[uid] += size
	return h.last, nil
}

func (h *handles[T]) get(number uint64) T {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.open[number].opened
}

func (h *handles[T]) remove(number uint64) T {
	h.mu.Lock()
	defer h.mu.Unlock()
	closed := h.open[number]
	delete(h.open, number)
	h.byUser[closed.uid] -= closed.size
	return closed.opened
}
