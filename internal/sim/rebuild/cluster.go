package rebuild

import "context"

// cluster simulates the movement of buffers between disks. The node that rebuilds an object is its puller. A puller reads a
// row, which is one buffer from each source disk, and writes one buffer to each target disk. It has as many rows in
// progress as its memory holds.
type cluster struct {
	Scenario
	rows    int
	buffer  float64 // bytes
	disks   []station
	nodes   []node // the servers, then the movers
	ordered int

	diskWork, linkWork schedule
	now, moved         float64
}

// station is a disk, or one direction of a link. It serves one buffer at a time, in order of arrival.
type station struct {
	schedule *schedule
	queue    queue
	doneAt   float64 // when the first transfer in the queue is done
	next     *station
}

// schedule lists the busy stations of one kind. They all take the same time for a buffer, so they finish in the order in
// which they began, and the events need no heap.
type schedule struct {
	seconds     float64
	first, last *station
}

func (s *station) begin(now float64) {
	q := s.schedule
	if q.first == nil {
		q.first = s
	} else {
		q.last.next = s
	}
	q.last, s.next, s.doneAt = s, nil, now+q.seconds
}

// nextDone takes the station that is next to finish off its schedule, or returns nil.
func (c *cluster) nextDone() *station {
	s := c.diskWork.first
	if link := c.linkWork.first; s == nil || link != nil && link.doneAt < s.doneAt {
		s = link
	}
	if s != nil {
		s.schedule.first = s.next
	}
	return s
}

type node struct {
	in, out station
	// A read waits in the queue until the node has a free buffer to send from.
	sendBuffers int
	waiting     queue
	freeRows    int
	// orders lists the objects left to rebuild. There are millions, so each is packed as its source disks, the number of
	// its targets, and its target disks.
	orders   []int32
	rowsDone int // rows of the first order that have been started

	read, written float64
}

type row struct {
	puller  *node
	targets []int32
	pending int
}

// transfer is one buffer on its way between a disk and a puller.
type transfer struct {
	row   *row
	disk  int
	stage stage
	next  *transfer
}

// stage is the station that a transfer is at.
type stage uint8

const (
	reading stage = iota
	leavingSource
	reachingPuller
	leavingPuller
	reachingTarget
	writing
)

// queue is a first-in, first-out list of transfers.
type queue struct{ first, last *transfer }

func (q *queue) push(t *transfer) {
	if q.first == nil {
		q.first = t
	} else {
		q.last.next = t
	}
	q.last, t.next = t, nil
}

func (q *queue) pop() *transfer {
	t := q.first
	q.first = t.next
	return t
}

func newCluster(s Scenario) *cluster {
	c := &cluster{Scenario: s, rows: s.rows(), disks: make([]station, s.disks()), nodes: make([]node, s.Servers+s.FTAs)}
	c.buffer = float64(s.PieceSize) / float64(c.rows)
	c.diskWork.seconds, c.linkWork.seconds = c.buffer/float64(s.DiskBandwidth), c.buffer/float64(s.NetworkBandwidth)
	for i := range c.disks {
		c.disks[i].schedule = &c.diskWork
	}
	link, buffers := station{schedule: &c.linkWork}, int(float64(s.BufferMemory)/c.buffer)
	for i := range c.nodes {
		c.nodes[i] = node{in: link, out: link, sendBuffers: buffers, freeRows: max(1, buffers/s.Needed)}
	}
	return c
}

// order gives a puller an object to rebuild.
func (c *cluster) order(sources, targets []int) {
	puller := &c.nodes[c.serverOf(targets[0])]
	c.ordered++
	if c.FTAs > 0 {
		puller = &c.nodes[c.Servers+c.ordered%c.FTAs]
	}
	for _, part := range [][]int{sources, {len(targets)}, targets} {
		for _, n := range part {
			puller.orders = append(puller.orders, int32(n))
		}
	}
}

func (c *cluster) run(ctx context.Context) error {
	// Pullers start at the same moment, so none may get all its requests in ahead of the others.
	for started := true; started; {
		started = false
		for i := range c.nodes {
			started = c.pull(&c.nodes[i]) || started
		}
	}
	for events := 0; events%4096 != 0 || ctx.Err() == nil; events++ {
		s := c.nextDone()
		if s == nil {
			return nil
		}
		c.now = s.doneAt
		t := s.queue.pop()
		if s.queue.first != nil {
			s.begin(c.now)
		}
		c.advance(t)
	}
	return ctx.Err()
}

// pull starts a puller's next row, if it has one and the memory for it.
func (c *cluster) pull(puller *node) bool {
	if puller.freeRows == 0 || len(puller.orders) == 0 {
		return false
	}
	puller.freeRows--
	sources, targets, rest := puller.orders[:c.Needed], puller.orders[c.Needed], puller.orders[c.Needed+1:]
	r := &row{puller, rest[:targets], len(sources)}
	puller.rowsDone++
	if puller.rowsDone == c.rows {
		puller.orders, puller.rowsDone = rest[targets:], 0
	}
	for _, disk := range sources {
		source := &c.nodes[c.serverOf(int(disk))]
		source.waiting.push(&transfer{row: r, disk: int(disk)})
		c.serve(source)
	}
	return true
}

// serve starts a source's next read, if it has one and a buffer for it.
func (c *cluster) serve(source *node) {
	if source.sendBuffers > 0 && source.waiting.first != nil {
		source.sendBuffers--
		t := source.waiting.pop()
		c.enter(t, reading, &c.disks[t.disk])
	}
}

func (c *cluster) enter(t *transfer, stage stage, s *station) {
	t.stage = stage
	if s.queue.first == nil {
		s.begin(c.now)
	}
	s.queue.push(t)
}

// advance takes a transfer from the station that is done with it to the next.
func (c *cluster) advance(t *transfer) {
	server, r := &c.nodes[c.serverOf(t.disk)], t.row
	switch t.stage {
	case reading:
		server.read += c.buffer
		c.enter(t, leavingSource, &server.out)
	case leavingSource:
		server.sendBuffers++
		c.serve(server)
		c.enter(t, reachingPuller, &r.puller.in)
	case reachingPuller:
		c.moved += c.buffer
		r.pending--
		if r.pending == 0 {
			c.store(r)
		}
	case leavingPuller:
		c.enter(t, reachingTarget, &server.in)
	case reachingTarget:
		c.moved += c.buffer
		c.enter(t, writing, &c.disks[t.disk])
	case writing:
		server.written += c.buffer
		r.pending--
		if r.pending == 0 {
			r.puller.freeRows++
			c.pull(r.puller)
		}
	}
}

func (c *cluster) store(r *row) {
	r.pending = len(r.targets)
	for _, disk := range r.targets {
		if t := (&transfer{row: r, disk: int(disk)}); r.puller == &c.nodes[c.serverOf(t.disk)] {
			c.enter(t, writing, &c.disks[disk])
		} else {
			c.enter(t, leavingPuller, &r.puller.out)
		}
	}
}
