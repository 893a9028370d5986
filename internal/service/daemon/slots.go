package daemon

import (
	"context"
	"sync"
	"time"

	"nlda/internal/base/fair"
	"nlda/internal/base/fault"
	"nlda/internal/base/pace"
	"nlda/internal/service/wire"
)

const (
	// lightCallsPerTransfer sets the number of slots of each kind for calls that move no data, as a multiple of max_transfers.
	lightCallsPerTransfer = 2

	// A light call counts as slow after briefTime. If it finds no slot for slow calls, it is safe until graceTime.
	briefTime = time.Second
	graceTime = 5 * time.Second
	// ousterGap lets one ousted call end, and a waiting one take its slot, before the next is ousted.
	ousterGap = 200 * time.Millisecond
)

var errOusted = busy("the daemon is running as many slow commands as it can, and other users were waiting: try again later")

// busy returns the error for a call that has had to give way to others.
func busy(format string, args ...any) error {
	return fault.Mark(wire.ErrBusy, fault.Errorf(fault.Unavailable, format, args...))
}

// slots bounds the calls that run at once, and so the daemon's memory and load.
//
// Nothing in a request says for sure whether it will be slow, so each light call starts in a brief slot, and moves to a slow one
// if it lasts. A call that has begun holds memory, and so cannot be put back in a queue. If the slow slots are full, it stays
// where it is until another user needs its slot, and is then ousted. Admins' calls have slots of their own, and are never ousted.
type slots struct {
	transfers, fetches, brief, slow, admin *fair.Semaphore

	mu         sync.Mutex
	lastOuster time.Time
}

func newSlots(maxTransfers int) *slots {
	// If there are four or more slots of a kind, one is reserved for users who hold none.
	of := func(n int) *fair.Semaphore { return fair.New(int64(n), int64(min(n/4, 1))) }
	light := lightCallsPerTransfer * maxTransfers
	return &slots{transfers: of(maxTransfers), fetches: of(light), brief: of(light), slow: of(light), admin: of(light)}
}

// waitingOthers counts the calls that are not transfers and have not begun.
func (s *slots) waitingOthers() int {
	return s.fetches.Waiting() + s.brief.Waiting() + s.admin.Waiting()
}

// acquire waits for a slot for a call, or until ctx ends. oust may be called until release is, and must make the call end.
func (s *slots) acquire(ctx context.Context, class callClass, uid uint32, oust func(cause error)) (release func(), err error) {
	held := s.brief
	switch class {
	case classWait:
		return func() {}, nil
	case classTransfer:
		held = s.transfers
	case classFetch:
		held = s.fetches
	case classAdmin:
		held = s.admin
	case classLight:
	}
	if err := held.Acquire(ctx, uid, 1); err != nil {
		return nil, err
	}
	running, end := context.WithCancel(context.WithoutCancel(ctx))
	var moving sync.WaitGroup
	if class == classLight {
		moving.Go(func() {
			if s.awaitSlow(running, uid, oust) {
				held.Release(uid, 1)
				held = s.slow
			}
		})
	}
	return func() {
		end()
		moving.Wait()
		held.Release(uid, 1)
	}, nil
}

// awaitSlow gets a slow slot for a light call once that has lasted. It returns false if the call ends first.
func (s *slots) awaitSlow(running context.Context, uid uint32, oust func(error)) bool {
	began, ousted := time.Now(), false
	for err := pace.Sleep(running, briefTime); err == nil; err = running.Err() {
		trying, cancel := context.WithTimeout(running, ousterGap)
		got := s.slow.Acquire(trying, uid, 1) == nil
		cancel()
		if got {
			return true
		}
		if !ousted && running.Err() == nil && time.Since(began) >= graceTime && s.claimOuster(uid) {
			ousted = true
			oust(errOusted)
		}
	}
	return false
}

// claimOuster reports whether one of a user's calls is to be ousted now, and if so notes the time.
func (s *slots) claimOuster(uid uint32) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if time.Since(s.lastOuster) < ousterGap || !s.brief.IsInTheWay(uid) {
		return false
	}
	s.lastOuster = time.Now()
	return true
}
