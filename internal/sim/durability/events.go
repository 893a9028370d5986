package durability

import "container/heap"

type eventKind uint8

const (
	diskFails eventKind = iota
	lossIsDeclared
	hostFails
	hostReturns
	sectorRots
	scrubArrives
	readArrives
	sweepBegins
	turnBegins
	repairEnds
)

type event struct {
	kind    eventKind
	subject int // a disk, a host, a stripe or the number of a death
}

type timedEvent struct {
	at float64
	event
}

// eventQueue is a heap of events, ordered by time.
type eventQueue []timedEvent

func (q *eventQueue) add(at float64, e event) { heap.Push(q, timedEvent{at, e}) }
func (q *eventQueue) next() timedEvent        { return heap.Pop(q).(timedEvent) }

func (q *eventQueue) Len() int           { return len(*q) }
func (q *eventQueue) Less(i, j int) bool { return (*q)[i].at < (*q)[j].at }
func (q *eventQueue) Swap(i, j int)      { (*q)[i], (*q)[j] = (*q)[j], (*q)[i] }
func (q *eventQueue) Push(x any)         { *q = append(*q, x.(timedEvent)) }

func (q *eventQueue) Pop() any {
	last := (*q)[len(*q)-1]
	*q = (*q)[:len(*q)-1]
	return last
}
