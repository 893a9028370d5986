// Package fair shares a limited thing, such as memory or a number of running calls, evenly between users.
package fair

import (
	"context"
	"slices"
	"sync"
)

// Semaphore grants free capacity to the waiting user who holds the least. A tie goes to the user who was served longest
// ago. So a user gains no advantage by asking more often.
type Semaphore struct {
	mu            sync.Mutex
	free, reserve int64
	users         map[uint32]*account
	turn          uint64
}

type account struct {
	held    int64
	served  uint64
	waiting []*waiter
}

type waiter struct {
	n       int64
	granted chan struct{}
}

// New returns a semaphore with the given capacity. The last reserve units go only to users who hold nothing, so that a user
// who never releases anything cannot keep the others out.
func New(capacity, reserve int64) *Semaphore {
	return &Semaphore{free: capacity, reserve: reserve, users: map[uint32]*account{}}
}

// Acquire waits until the user is granted n units, or until ctx ends. n must not exceed the capacity.
func (s *Semaphore) Acquire(ctx context.Context, user uint32, n int64) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	w := &waiter{n, make(chan struct{})}
	s.change(user, func(a *account) { a.waiting = append(a.waiting, w) })
	select {
	case <-w.granted:
		return nil
	case <-ctx.Done():
	}
	s.change(user, func(a *account) {
		if i := slices.Index(a.waiting, w); i >= 0 {
			a.waiting = slices.Delete(a.waiting, i, i+1)
		} else {
			a.held, s.free = a.held-n, s.free+n
		}
	})
	return ctx.Err()
}

// TryAcquire is like Acquire, but reports false if it would have to wait.
func (s *Semaphore) TryAcquire(user uint32, n int64) (granted bool) {
	w := &waiter{n, make(chan struct{})}
	s.change(user, func(a *account) {
		a.waiting = append(a.waiting, w)
		for s.grant() {
		}
		if granted = !slices.Contains(a.waiting, w); !granted {
			a.waiting = a.waiting[:len(a.waiting)-1]
		}
	})
	return granted
}

// Release returns n units that the user acquired.
func (s *Semaphore) Release(user uint32, n int64) {
	s.change(user, func(a *account) { a.held, s.free = a.held-n, s.free+n })
}

// Waiting returns the number of Acquire calls that are blocked.
func (s *Semaphore) Waiting() (n int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, a := range s.users {
		n += len(a.waiting)
	}
	return n
}

// IsInTheWay reports whether a user should give up a unit for another who waits. That is so if no user holds more, and the one who
// waits holds nothing, or would still hold no more than this user afterwards.
func (s *Semaphore) IsInTheWay(user uint32) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	own, wanted := s.users[user], false
	if own == nil || own.held == 0 {
		return false
	}
	for _, a := range s.users {
		if a.held > own.held {
			return false
		}
		wanted = wanted || len(a.waiting) > 0 && (a.held == 0 || a.held+1 < own.held)
	}
	return wanted
}

func (s *Semaphore) change(user uint32, f func(*account)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	a := s.users[user]
	if a == nil {
		a = new(account)
		s.users[user] = a
	}
	f(a)
	for s.grant() {
	}
	if a.held == 0 && len(a.waiting) == 0 {
		delete(s.users, user)
	}
}

// grant serves the waiter whose turn it is, and reports whether it could. If that request does not fit, no other may
// overtake it, since a large request could otherwise wait for ever.
func (s *Semaphore) grant() bool {
	var next *account
	for _, a := range s.users {
		if len(a.waiting) > 0 && (next == nil || a.held < next.held || a.held == next.held && a.served < next.served) {
			next = a
		}
	}
	if next == nil {
		return false
	}
	w := next.waiting[0]
	if left := s.free - w.n; left < 0 || next.held > 0 && left < s.reserve {
		return false
	}
	s.turn++
	s.free, next.held, next.served, next.waiting = s.free-w.n, next.held+w.n, s.turn, next.waiting[1:]
	close(w.granted)
	return true
}
