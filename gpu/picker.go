package gpu

import (
	"math/bits"
	"sync"
	"time"
)

// workSize is the size of a stripe's work.
type workSize struct {
	decoding bool
	outputs  int // the most blocks that a row computes
	rows     int // that compute any
	bytes    int // that those rows read
}

// processor is who does a stripe.
type processor int

const (
	onCPU processor = iota
	onGPU
)

// retryAfter keeps the time that goes to the slower side to about a thirtieth.
const retryAfter = 30

// picker finds out whether the GPUs or the CPU are faster on this host, by timing the real work. That depends on the
// hardware, the geometry and what else is running, so the slower side is tried again now and then.
type picker struct {
	mu      sync.Mutex
	timings map[workKind]*timing
}

// workKind is a kind of work whose cost a byte is about the same.
type workKind struct {
	decoding bool
	outputs  int // as a power of two
}

type timing struct {
	cost  [2]float64 // in seconds a byte, by side; 0 until it is known
	since float64    // bytes that the faster side has had since the other had any
}

func (p *picker) timingOf(l workSize) *timing {
	kind := workKind{l.decoding, bits.Len(uint(l.outputs))}
	if p.timings == nil {
		p.timings = map[workKind]*timing{}
	}
	if p.timings[kind] == nil {
		p.timings[kind] = new(timing)
	}
	return p.timings[kind]
}

func (p *picker) pick(l workSize) processor {
	p.mu.Lock()
	defer p.mu.Unlock()
	s := p.timingOf(l)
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

func (p *picker) record(l workSize, by processor, took time.Duration) {
	p.mu.Lock()
	defer p.mu.Unlock()
	s, cost := p.timingOf(l), took.Seconds()/float64(l.bytes)
	if s.cost[by] > 0 {
		cost = (cost + s.cost[by]) / 2
	}
	s.cost[by] = cost
}
