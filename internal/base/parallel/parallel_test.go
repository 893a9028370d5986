package parallel

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

// gauge remembers the highest level that it has had.
type gauge struct {
	mu        sync.Mutex
	now, peak int
}

func (g *gauge) add(n int) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.now += n
	g.peak = max(g.peak, g.now)
}

func TestAQueueKeepsItsOrderAndItsLimits(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const workers, room, tasks = 8, 40, 500
		q, rng := NewQueue(workers, room), rand.New(rand.NewPCG(1, 1))
		var running, held gauge
		var order []int
		previous := make(chan struct{})
		close(previous)
		for i := range tasks {
			weight, takes, earlier, ended := 1+rng.IntN(4), time.Duration(rng.IntN(100)), previous, make(chan struct{})
			previous = ended
			q.Add(weight, func() {
				running.add(1)
				held.add(weight)
				time.Sleep(takes)
				if i%7 == 0 {
					<-earlier
				}
				running.add(-1)
				close(ended)
			}, func() {
				order = append(order, i)
				held.add(-weight)
			})
		}
		q.Wait()
		if len(order) != tasks || !slices.IsSorted(order) || running.peak != workers || held.peak > room {
			t.Errorf("%d tasks ran at once, a weight of %d was held, and the order was %v", running.peak, held.peak, order)
		}
	})
}

// node is a directory of a made-up tree, which takes a second to list.
type node struct {
	path  string
	step  *Step
	below []*node
}

type walk struct {
	fanOut, depth, weight int
	held                  gauge
}

func (w *walk) schedule(add func(...Work) []*Step, nodes []*node) {
	works := make([]Work, len(nodes))
	for i, n := range nodes {
		works[i] = func(s *Step) int {
			time.Sleep(time.Second)
			for i := 0; i < w.fanOut && len(n.path) < w.depth; i++ {
				n.below = append(n.below, &node{path: n.path + string(rune('A'+i))})
			}
			w.held.add(w.weight)
			w.schedule(s.Then, n.below)
			return w.weight
		}
	}
	for i, step := range add(works...) {
		nodes[i].step = step
	}
}

// run returns the paths in the order of the visits. It stays out of the directory skip.
func (w *walk) run(workers, room int, skip string) (paths []string) {
	ahead, top := NewAhead(workers, room), &node{}
	defer ahead.Close()
	var visit func(*node)
	visit = func(n *node) {
		n.step.Wait()
		w.held.add(-w.weight)
		paths = append(paths, n.path)
		for _, sub := range n.below {
			if sub.path != skip {
				visit(sub)
			}
		}
	}
	w.schedule(ahead.Next, []*node{top})
	visit(top)
	return paths
}

func TestAWalkOfAnyShapeHasManyStepsUnderWay(t *testing.T) {
	for _, shape := range [][3]int{{2, 11, 4095}, {10, 3, 1111}, {40, 2, 1641}} {
		t.Run(fmt.Sprint(shape), func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				w, began := &walk{fanOut: shape[0], depth: shape[1], weight: 1}, time.Now()
				paths := w.run(32, 1000, "none")
				if rounds := int(time.Since(began).Seconds()); len(paths) != shape[2] || !slices.IsSorted(paths) || rounds > len(paths)/12 {
					t.Errorf("%d directories took %d round trips", len(paths), rounds)
				}
			})
		})
	}
}

func TestAWalkHoldsLittleAndMaySkip(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const workers, room, weight = 4, 100, 30
		w := &walk{fanOut: 6, depth: 4, weight: weight}
		if w.run(workers, room, "none"); w.held.peak > roomFactor*room+(workers+1)*weight {
			t.Errorf("a weight of %d was held", w.held.peak)
		}
		w = &walk{fanOut: 3, depth: 2, weight: 1}
		if paths := w.run(workers, room, "B"); fmt.Sprint(paths) != "[ A AA AB AC C CA CB CC]" {
			t.Errorf("the walk visited %v", paths)
		}
	})
}
