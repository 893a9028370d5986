package parallel

import (
	"container/list"
	"sync"
)

const (
	// stepsAhead is how far from the front a step may be when it starts.
	stepsAhead = 256
	// A step's result stays in memory when newer steps are put in front of it. All results together get roomFactor times the room.
	roomFactor = 4
)

// Ahead takes the steps of a depth-first walk before the walk gets to them. It keeps the steps in the order in which the walk will
// want them, and runs those nearest the front. A step that finds subdirectories adds their steps behind itself.
type Ahead struct {
	room    int
	running sync.WaitGroup

	mu    sync.Mutex
	steps list.List // of *Step
	idle  int
	held  int // the weight of all results that have not been taken
}

// Work is what a step does. It stores its own result, and returns the weight of that.
type Work func(*Step) (weight int)

// Step is one piece of work, such as listing a directory.
type Step struct {
	ahead  *Ahead
	work   Work
	at     *list.Element // nil once the walk has taken or passed the step
	done   chan struct{} // nil until the step starts
	weight int
}

// NewAhead returns an Ahead that runs at most workers steps at once. It starts no step that has results of weight room before it.
func NewAhead(workers, room int) *Ahead { return &Ahead{idle: workers, room: room} }

// Next adds steps that the walk will want before all others.
func (a *Ahead) Next(works ...Work) []*Step {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.insert(works, a.steps.Front())
}

// Then adds steps that the walk will want right after this one. The step's own work calls it.
func (s *Step) Then(works ...Work) []*Step {
	a := s.ahead
	a.mu.Lock()
	defer a.mu.Unlock()
	if s.at == nil { // the walk has passed this step, and will not ask for those below it
		return make([]*Step, len(works))
	}
	return a.insert(works, s.at.Next())
}

func (a *Ahead) insert(works []Work, before *list.Element) []*Step {
	steps := make([]*Step, len(works))
	for i, work := range works {
		s := &Step{ahead: a, work: work}
		if steps[i] = s; before == nil {
			s.at = a.steps.PushBack(s)
		} else {
			s.at = a.steps.InsertBefore(s, before)
		}
	}
	a.dispatch()
	return steps
}

// Wait returns when the step has been run. The walk must not want any step before this one any more.
func (s *Step) Wait() {
	a := s.ahead
	a.mu.Lock()
	for a.steps.Front() != s.at {
		a.dropFirst()
	}
	ours := s.done == nil
	if ours {
		s.done = make(chan struct{})
	}
	a.mu.Unlock()
	if ours {
		s.work(s)
	} else {
		<-s.done
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	a.dropFirst()
	a.dispatch()
}

// Close drops all steps, and waits for those that are running.
func (a *Ahead) Close() {
	a.mu.Lock()
	for a.steps.Len() > 0 {
		a.dropFirst()
	}
	a.mu.Unlock()
	a.running.Wait()
}

func (a *Ahead) dropFirst() {
	s, _ := a.steps.Remove(a.steps.Front()).(*Step)
	s.at, s.work, a.held = nil, nil, a.held-s.weight
}

func (a *Ahead) dispatch() {
	at, before := a.steps.Front(), 0
	for range stepsAhead {
		if at == nil || a.idle == 0 || before >= a.room || a.held >= roomFactor*a.room {
			return
		}
		s, _ := at.Value.(*Step)
		if work := s.work; s.done == nil {
			s.done = make(chan struct{})
			a.idle--
			a.running.Go(func() { a.finish(s, work(s)) })
		}
		at, before = at.Next(), before+s.weight
	}
}

func (a *Ahead) finish(s *Step, weight int) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if s.at != nil {
		s.weight, a.held = weight, a.held+weight
	}
	a.idle++
	close(s.done)
	a.dispatch()
}
