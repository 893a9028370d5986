package pass

import (
	"context"
	"encoding/binary"
	"errors"
	"slices"
	"time"

	"nlda/internal/base/pace"
	"nlda/internal/catalog/format"
	"nlda/internal/catalog/rowstore"
)

const (
	// window is how many units a worker reads at once when it looks for a free one.
	window = 64
	// A worker that waits for others looks again after firstPoll, and then ever more slowly, down to pollsInTerm looks in a term.
	firstPoll   = 10 * time.Millisecond
	pollsInTerm = 10
)

// Func does one unit, from the unit's cursor on, and returns its result, which should be well under a kilobyte. Its context also
// ends if the unit is taken over or the pass is superseded.
type Func func(context.Context, *Unit) (result []byte, err error)

// errEnded means that another worker has ended the pass.
var errEnded = errors.New("the pass has ended")

// Work does free units, one at a time, and returns nil once the pass has ended. When only units that others hold are left, it
// waits, and takes over any whose lease it has seen stand still for its term. A worker that is alone does the units in order.
//
// If do fails or ctx ends, Work saves the unit's cursor, frees the unit and returns the error. term is that of its own leases.
func (p *Pass) Work(ctx context.Context, term time.Duration, do Func) error {
	for range rowstore.MaxTries {
		h, err := p.doAll(ctx, term, do, p.Units)
		if errors.Is(err, errEnded) {
			return nil
		} else if err != nil {
			return err
		}
		if ended, err := p.store.rows.Apply(ctx, p.store.replaceHead(p.name, h, &headRecord{Whole: &p.record})); ended || err != nil {
			return err
		}
	}
	return ErrSuperseded
}

// Help is like Work, but returns once all units are done, and does not end the pass. It is for a process that will not look at
// the results. The pass stays unfinished until one that will has called Work or End.
func (p *Pass) Help(ctx context.Context, term time.Duration, do Func) error {
	return p.HelpInStages(ctx, term, do)
}

// HelpInStages is like Help, but for each of starts, which ascend, it begins no unit from that one on until all before it are done.
func (p *Pass) HelpInStages(ctx context.Context, term time.Duration, do Func, starts ...int) error {
	for _, end := range append(slices.Clone(starts), p.Units) {
		if _, err := p.doAll(ctx, term, do, end); errors.Is(err, errEnded) {
			return nil
		} else if err != nil {
			return err
		}
	}
	return nil
}

// Try does one unit, unless it is done or has a lease, even that of a process which has died. It does not wait. It is for work that
// can only be done in order, and that the caller can finish in some other way.
func (p *Pass) Try(ctx context.Context, unit int, term time.Duration, do Func) error {
	w := &worker{pass: p, term: term, do: do}
	rows, err := w.read(ctx, []int{unit})
	if err == nil && !rows[0].Done && rows[0].Lease == nil {
		_, err = w.attempt(ctx, rows[0])
	} else if errors.Is(err, errEnded) {
		return nil
	}
	return err
}

// End ends a pass whose units the caller has seen done, unless it has ended or been superseded.
func (p *Pass) End(ctx context.Context) error {
	h, _, err := p.store.read(ctx, p.name)
	if err == nil && h.Unfinished.is(p.record) {
		_, err = p.store.rows.Apply(ctx, p.store.replaceHead(p.name, h, &headRecord{Whole: &p.record}))
	}
	return err
}

// doAll returns the head once it has read through the units before end and found each done. That last reading finds any row that has
// been damaged since its unit was done.
func (p *Pass) doAll(ctx context.Context, term time.Duration, do Func, end int) (head, error) {
	w := &worker{pass: p, term: term, do: do, seen: map[int]sighting{}}
	for {
		open, err := w.round(ctx, p.allUnits()[:end])
		if err != nil || len(open) == 0 && !w.tried {
			return w.head, err
		}
		for poll := firstPoll; len(open) > 0; {
			if !w.tried {
				if err := pace.Sleep(ctx, poll); err != nil {
					return head{}, err
				}
				poll = max(firstPoll, min(2*poll, term/pollsInTerm))
			}
			if open, err = w.round(ctx, open); err != nil {
				return head{}, err
			}
		}
	}
}

// worker is the state of one call of Work or Help.
type worker struct {
	pass *Pass
	term time.Duration
	do   Func

	head  head // as last read
	tried bool // to take a unit, in the last round
	seen  map[int]sighting
}

// sighting says since when a worker has seen another's lease on a unit unchanged.
type sighting struct {
	lease leaseRecord
	since time.Time
}

// round goes through some units once, and does those that it can take. It returns those that are still open.
func (w *worker) round(ctx context.Context, todo []int) (open []int, err error) {
	w.tried = false
	for {
		units, err := w.read(ctx, todo[:min(window, len(todo))])
		if err != nil {
			return nil, err
		}
		for _, u := range units {
			todo = todo[1:]
			if u.Done {
				delete(w.seen, u.index)
				continue
			} else if !w.isFree(u) {
				open = append(open, u.index)
				continue
			}
			w.tried = true
			done, err := w.attempt(ctx, u)
			if err != nil {
				return nil, err
			} else if !done {
				open, todo = append(open, u.index), rotateAtRandom(todo)
			}
			break // the rest of the window is out of date by now
		}
		if len(todo) == 0 {
			return open, nil
		}
	}
}

// rotateAtRandom sends a worker that has lost a unit to another place, so that workers do not race for each unit in turn.
func rotateAtRandom(todo []int) []int {
	random := format.NewID()
	at := binary.BigEndian.Uint64(random[:]) % uint64(len(todo)+1)
	return slices.Concat(todo[at:], todo[:at])
}

func (w *worker) read(ctx context.Context, indexes []int) (units []unitRow, err error) {
	w.head, units, err = w.pass.readUnits(ctx, indexes)
	switch {
	case err != nil:
		return nil, err
	case w.head.Whole.is(w.pass.record):
		return nil, errEnded
	case !w.head.Unfinished.is(w.pass.record):
		return nil, ErrSuperseded
	}
	return units, nil
}

func (w *worker) isFree(u unitRow) bool {
	if u.Lease == nil {
		return true
	}
	if last, known := w.seen[u.index]; known && last.lease == *u.Lease {
		return time.Since(last.since).Milliseconds() >= u.Lease.Term
	}
	w.seen[u.index] = sighting{*u.Lease, time.Now()}
	return false
}

// attempt takes a unit and does it. It returns false if another worker has got the unit, first or later.
func (w *worker) attempt(ctx context.Context, row unitRow) (done bool, err error) {
	u := &Unit{
		Index: row.index, Cursor: row.Data, cursor: row.Data,
		pass: w.pass, head: w.head, row: row, lease: leaseRecord{Holder: format.NewID(), Term: w.term.Milliseconds()},
	}
	if taken, err := u.take(ctx); !taken {
		return false, err
	}
	return u.run(ctx, w.term, w.do)
}
