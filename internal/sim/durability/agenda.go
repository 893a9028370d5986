package durability

import "container/heap"

type eventKind uint8

const (
	diskFails eventKind = iota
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
	subject int // a disk, a host or a stripe
}

type appointment struct {
	at float64
	event
}

// agenda is a heap of events by time.
type agenda []appointment

func (a *agenda) add(at float64, e event) { heap.Push(a, appointment{at, e}) }
func (a *agenda) next() appointment       { return heap.Pop(a).(appointment) }

func (a *agenda) Len() int           { return len(*a) }
func (a *agenda) Less(i, j int) bool { return (*a)[i].at < (*a)[j].at }
func (a *agenda) Swap(i, j int)      { (*a)[i], (*a)[j] = (*a)[j], (*a)[i] }
func (a *agenda) Push(x any)         { *a = append(*a, x.(appointment)) }

func (a *agenda) Pop() any {
	last := (*a)[len(*a)-1]
	*a = (*a)[:len(*a)-1]
	return last
}
