package parallel

import "sync"

// Queue runs tasks side by side, and hands their outcomes back in the order in which they were added. Tasks also start in that
// order, so one may wait for an earlier one. Only one goroutine may use a Queue.
type Queue struct {
	room  int
	tasks []*task // those whose outcome has not been handed back

	mu      sync.Mutex
	idle    int // how many more goroutines may start
	waiting []*task
}

type task struct {
	weight int
	work   func()
	then   func()
	done   chan struct{}
}

// NewQueue returns a queue that runs at most workers tasks at once, and holds tasks up to a total weight of room.
func NewQueue(workers, room int) *Queue { return &Queue{idle: workers, room: room} }

// Add runs work in the background. A later call of Add or Wait calls then, once work and all earlier tasks have ended. Either
// function may be nil, and neither may use the queue.
func (q *Queue) Add(weight int, work, then func()) {
	for len(q.tasks) > 0 && (q.room < weight || q.tasks[0].ended()) {
		q.handBack()
	}
	t := &task{weight: weight, work: work, then: then}
	q.tasks, q.room = append(q.tasks, t), q.room-weight
	if work == nil {
		return
	}
	t.done = make(chan struct{})
	q.mu.Lock()
	defer q.mu.Unlock()
	q.waiting = append(q.waiting, t)
	if q.idle > 0 {
		q.idle--
		go q.serve()
	}
}

// Wait ends all tasks. It must be called before the queue is dropped, and the queue can be used again afterwards.
func (q *Queue) Wait() {
	for len(q.tasks) > 0 {
		q.handBack()
	}
}

func (t *task) ended() bool {
	select {
	case <-t.done:
		return true
	default:
		return t.done == nil
	}
}

func (q *Queue) handBack() {
	t := q.tasks[0]
	q.tasks[0], q.tasks, q.room = nil, q.tasks[1:], q.room+t.weight
	if t.done != nil {
		<-t.done
	}
	if t.then != nil {
		t.then()
	}
}

func (q *Queue) serve() {
	q.mu.Lock()
	defer q.mu.Unlock()
	for len(q.waiting) > 0 {
		t := q.waiting[0]
		q.waiting[0], q.waiting = nil, q.waiting[1:]
		q.mu.Unlock()
		t.work()
		close(t.done)
		q.mu.Lock()
	}
	q.idle++
}
