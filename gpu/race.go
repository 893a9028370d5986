package gpu

import (
	"math/bits"
	"sync"
	"time"
)

// load is the size of a stripe's work.
type load struct {
	decoding bool
	outputs  int // the most blocks that a row computes
	rows     int // that compute any
	bytes    int // that those rows read
}

// side is who does a stripe.
type side int

const (
	onCPU side = iota
	onGPU
)

// retryAfter keeps the time that goes to the slower side to about a thirtieth.
const retryAfter = 30

// race finds out whether the GPUs or the CPU are faster on this host, by timing the real work. That depends on the
// hardware, the geometry and what else is running, so the slower side is tried again now and then.
type race struct {
	mu    sync.Mutex
	heats map[heat]*standing
}

// heat is a kind of work whose cost a byte is about the same.
type heat struct {
	decoding bool
	outputs  int // as a power of two
}

type standing struct {
	cost  [2]float64 // in seconds a byte, by side; 0 until it is known
	since float64    // bytes that the faster side has had since the other had any
}

func (r *race) standing(l load) *standing {
	h := heat{l.decoding, bits.Len(uint(l.outputs))}
	if r.heats == nil {
		r.heats = map[heat]*standing{}
	}
	if r.heats[h] == nil {
		r.heats[h] = new(standing)
	}
	return r.heats[h]
}

func (r *race) pick(l load) side {
	r.mu.Lock()
	defer r.mu.Unlock()
	s := r.standing(l)
	faster, slower := onCPU, onGPU
	if s.cost[onGPU] < s.cost[onCPU] {
		faster, slower = onGPU, onCPU
	}
	if s.since*s.cost[faster] > retryAfter*float64(l.bytes)*s.cost[slower] {
		s.since = 0
		return slower
	}
	s.since += float64(l.bytes)
	return faster
}

func (r *race) record(l load, by side, took time.Duration) {
	r.mu.Lock()
	defer r.mu.Unlock()
	s, cost := r.standing(l), took.Seconds()/float64(l.bytes)
	if s.cost[by] > 0 {
		cost = (cost + s.cost[by]) / 2
	}
	s.cost[by] = cost
}
