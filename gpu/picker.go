package gpu

import (
	"math/bits"
	"sync"
	"time"
)

// workSize measures the work that one stripe needs.
type workSize struct {
	decoding bool
	outputs  int // the most blocks that a row computes
	rows     int // the rows that compute at least one block
	bytes    int // the bytes that those rows read
}

// processor says whether the CPU or a GPU works on a stripe.
type processor int

const (
	onCPU processor = iota
	onGPU
)

// retryAfter limits the time spent on trying the slower processor again to about a thirtieth of the total.
const retryAfter = 30

// picker chooses between the GPUs and the CPU by timing both on real work. Which is faster depends on the hardware, the
// geometry and what else is running, so the picker tries the slower one again now and then.
type picker struct {
	mu      sync.Mutex
	timings map[workKind]*timing
}

// workKind groups stripes whose cost per byte is about the same.
type workKind struct {
	decoding bool
	outputs  int // the bit length of workSize.outputs
}

// timing is what the picker has measured for one kind of work.
type timing struct {
	cost  [2]float64 // seconds per byte for each processor; 0 until it has been measured
	since float64    // bytes given to the faster processor since the slower one was last tried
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
