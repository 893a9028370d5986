package posix

import (
	"sync"
	"time"
)

// stalledAfter is the time after which a call no longer counts as in flight. A hung file system, or files that are on their way
// back from tape, would otherwise take every slot, and stop the work on all other files.
const stalledAfter = 2 * time.Second

// Gate limits how many calls to file systems are in flight. Callers get their turns in order. A nil Gate has no limit.
type Gate struct{ slots chan struct{} }

// NewGate returns a gate for so many calls.
func NewGate(calls int) *Gate { return &Gate{make(chan struct{}, calls)} }

// ownGate limits the calls that this process makes for many names at once. Its other calls are limited by their callers.
var ownGate = NewGate(256)

// enter waits for one slot, and takes more if they are free, up to most. It returns their number, and a function that frees them.
func (g *Gate) enter(most int) (taken int, leave func()) {
	if g == nil {
		return most, func() {}
	}
	g.slots <- struct{}{}
	for taken = 1; taken < most && g.tryOne(); {
		taken++
	}
	free := sync.OnceFunc(func() {
		for range taken {
			<-g.slots
		}
	})
	stall := time.AfterFunc(stalledAfter, free)
	return taken, func() {
		stall.Stop()
		free()
	}
}

func (g *Gate) tryOne() bool {
	select {
	case g.slots <- struct{}{}:
		return true
	default:
		return false
	}
}

// inTurn is call, for a call that this process makes on a file that it has opened through an agent.
func (a *Agent) inTurn(name string, f func() error) error {
	defer a.turn()()
	return call(name, f)
}

// turn waits for a slot at the agent's gate, and returns the function that frees it.
func (a *Agent) turn() (leave func()) {
	if a == nil {
		return func() {}
	}
	_, leave = a.Gate.enter(1)
	return leave
}
