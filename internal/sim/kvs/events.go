package kvs

// lane is a list of calls whose events come in order, because each has waited for the one before it. A million clients have as many
// events to come, but only a few thousand lanes. So the heap has lanes, and stays in the processor's cache.
type lane struct {
	first, last *call
	// fire is set for a timer, which is a lane without calls.
	fire func()
}

// dueLane has no pointer, so that moving it costs nothing while the garbage collector runs.
type dueLane struct {
	at   float64
	lane int
}

// agenda has the events to come.
type agenda struct {
	lanes []lane
	spare []int // the timers that have fired
	// heap has the lanes that are not empty, by the time of their first event. It does without container/heap, for speed.
	heap []dueLane
	// cold has the calls that have just come to the front of their lanes. Only warm uses sum.
	cold []*call
	sum  float32
}

func (a *agenda) add(due dueLane) {
	a.heap = append(a.heap, due)
	i := len(a.heap) - 1
	for ; i > 0 && due.at < a.heap[(i-1)/2].at; i = (i - 1) / 2 {
		a.heap[i] = a.heap[(i-1)/2]
	}
	a.heap[i] = due
}

// schedule gives a call an event, which must not come before any that is in the lane.
func (a *agenda) schedule(in int, c *call, at float64) {
	l := &a.lanes[in]
	if l.first == nil {
		l.first = c
		a.add(dueLane{at, in})
	} else {
		l.last.next, l.last.nextAt = c, at
	}
	l.last = c
}

func (a *agenda) setTimer(at float64, fire func()) {
	if len(a.spare) == 0 {
		a.spare, a.lanes = append(a.spare, len(a.lanes)), append(a.lanes, lane{})
	}
	in := a.spare[len(a.spare)-1]
	a.spare, a.lanes[in].fire = a.spare[:len(a.spare)-1], fire
	a.add(dueLane{at, in})
}

// next takes the first event. It has either a call or a timer's function.
func (a *agenda) next() (at float64, c *call, fire func()) {
	due := a.heap[0]
	l := &a.lanes[due.lane]
	c, fire = l.first, l.fire
	if c != nil && c.next != nil {
		l.first, c.next = c.next, nil // or a call that waits would keep all later ones in memory
		a.sink(dueLane{c.nextAt, due.lane})
		a.warm(l.first)
		return due.at, c, nil
	}
	*l = lane{}
	if c == nil {
		a.spare = append(a.spare, due.lane)
	}
	last := a.heap[len(a.heap)-1]
	a.heap = a.heap[:len(a.heap)-1]
	if len(a.heap) > 0 {
		a.sink(last)
	}
	return due.at, c, fire
}

// sink replaces the top of the heap.
func (a *agenda) sink(due dueLane) {
	heap, i := a.heap, 0
	for child := 1; child < len(heap); i, child = child, 2*child+1 {
		right := 0 // this form compiles without a branch, which would be mispredicted half of the time
		if heap[min(child+1, len(heap)-1)].at < heap[child].at {
			right = 1
		}
		child += right
		if due.at <= heap[child].at {
			break
		}
		heap[i] = heap[child]
	}
	heap[i] = due
}

// warm brings calls into the processor's cache before their events. It reads many at once, so that the waits for memory overlap.
func (a *agenda) warm(c *call) {
	const atOnce = 64
	a.cold = append(a.cold, c)
	if len(a.cold) < atOnce {
		return
	}
	var sum float32
	for _, c := range a.cold {
		sum += c.seconds
	}
	for _, c := range a.cold {
		if c.stage == answerIsUnpacked && c.parent != nil {
			sum += c.parent.seconds
		} else if c.stage == answerArrives && c.request != nil {
			sum += c.request.Seconds
		}
	}
	a.cold, a.sum = a.cold[:0], sum
}
