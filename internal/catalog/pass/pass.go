// Package pass shares work that must read everything among any number of processes, and lets it resume.
//
// A pass is one round of such work, cut into units. A process joins the pass, takes free units one at a time, and marks each as
// done. The passes of one name follow one another, and share a partition. Every write to it is conditional on the head, which
// names the current pass, and so a process that was paused can neither touch a later pass nor bring back an earlier one.
//
// Leases only keep two processes from doing the same unit. That can still happen, so doing a unit twice, or twice at once, must
// be harmless. The rows are not sealed: the store can read and change plans, cursors and results, so they must hold no secret.
package pass

import (
	"context"
	"fmt"
	"time"

	"nlda/internal/base/fault"
	"nlda/internal/catalog/encoding"
	"nlda/internal/catalog/format"
	"nlda/internal/catalog/rowstore"
	"nlda/internal/store"
)

// ErrSuperseded means that a later pass has taken the place of this one, or that rows which it cannot do without are damaged.
// The cure is to join again.
var ErrSuperseded = fault.Errorf(fault.Unavailable, "another pass has taken the place of this one")

// Store is the passes of a catalog. It is safe for concurrent use.
type Store struct{ rows rowstore.Store }

// New returns the passes that are kept in rows.
func New(rows rowstore.Store) *Store { return &Store{rows} }

// Info identifies a pass. The zero value stands for none.
type Info struct {
	// Number is 1 for the first pass of a name, and rises by one. It starts again if both copies of the head are lost.
	Number uint64
	// Began is by the clock of the process that began the pass.
	Began time.Time
}

// State says how far the passes of one name have come.
type State struct {
	// Unfinished is the pass that has begun and not ended, whether or not any process is working on it.
	Unfinished Info
	// Whole is the last pass that has ended.
	Whole Info
}

// State reads one small row.
func (s *Store) State(ctx context.Context, name string) (State, error) {
	h, _, err := s.read(ctx, name)
	return State{Unfinished: h.Unfinished.info(), Whole: h.Whole.info()}, err
}

// Plan is what is fixed when a pass begins.
type Plan struct {
	// Units is the number of units, from 0 to 1,048,576.
	Units int
	// Data is the caller's own, and all who join the pass get it.
	Data []byte
}

// Pass is one pass, as a process has joined it. It is safe for concurrent use, so several goroutines can each call Work.
type Pass struct {
	Info
	Plan
	// Joined says that an earlier call, here or in another process, began the pass.
	Joined bool

	store  *Store
	name   string
	record passRecord
}

// Join returns the unfinished pass. If there is none, it calls plan and begins one.
func (s *Store) Join(ctx context.Context, name string, plan func() (Plan, error)) (*Pass, error) {
	return s.join(ctx, name, false, plan)
}

// Restart is like Join, but gives up a pass that was unfinished when it was called. So all units of the pass that it returns are
// done after the call. Those who work on the old pass get ErrSuperseded.
func (s *Store) Restart(ctx context.Context, name string, plan func() (Plan, error)) (*Pass, error) {
	return s.join(ctx, name, true, plan)
}

// Unfinished returns the unfinished pass, or nil. It never begins one.
func (s *Store) Unfinished(ctx context.Context, name string) (*Pass, error) {
	h, values, err := s.read(ctx, name, planKey(0), planKey(1))
	return s.open(name, h.Unfinished, values), err
}

// LastWhole returns the last pass that has ended, or nil. Its results can be read while the next pass runs.
func (s *Store) LastWhole(ctx context.Context, name string) (*Pass, error) {
	h, values, err := s.read(ctx, name, planKey(0), planKey(1))
	return s.open(name, h.Whole, values), err
}

// Forget removes all rows of the passes of a name. Those who work on one get ErrSuperseded.
func (s *Store) Forget(ctx context.Context, name string) error {
	if err := s.rows.Clear(ctx, Prefix+name, []byte(headKey), nil); err != nil {
		return err
	}
	return s.rows.Clear(ctx, Prefix+name, nil, []byte(headKey))
}

// open returns nil if there is no such pass, or if its plan cannot be read. plans has the value of each slot's plan.
func (s *Store) open(name string, r *passRecord, plans [][]byte) *Pass {
	if r == nil {
		return nil
	}
	plan, err := encoding.OpenSummed[planRecord](plans[r.Slot])
	if err != nil || plan.Pass != r.ID {
		return nil
	}
	return &Pass{Info: r.info(), Plan: Plan{r.Units, plan.Data}, Joined: true, store: s, name: name, record: *r}
}

func (s *Store) join(ctx context.Context, name string, restart bool, makePlan func() (Plan, error)) (*Pass, error) {
	var unwanted format.ID
	for try := range rowstore.MaxTries {
		h, plans, err := s.read(ctx, name, planKey(0), planKey(1))
		if err != nil {
			return nil, err
		}
		if restart && try == 0 && h.Unfinished != nil {
			unwanted = h.Unfinished.ID
		}
		if p := s.open(name, h.Unfinished, plans); p != nil && p.record.ID != unwanted {
			return p, nil
		}
		if p, err := s.begin(ctx, name, h, makePlan); p != nil || err != nil {
			return p, err
		}
	}
	return nil, ErrSuperseded
}

// begin returns nil if the head has changed since it was read.
func (s *Store) begin(ctx context.Context, name string, h head, makePlan func() (Plan, error)) (*Pass, error) {
	r := passRecord{ID: format.NewID(), Number: max(h.Unfinished.info().Number, h.Whole.info().Number) + 1, Began: time.Now().UnixMilli()}
	plan, err := makePlan()
	if err != nil {
		return nil, err
	}
	r.Units = plan.Units
	if h.Whole != nil {
		r.Slot = 1 - h.Whole.Slot
	}
	next := &headRecord{Unfinished: &r, Whole: h.Whole}
	if err := next.Validate(); err != nil {
		return nil, fmt.Errorf("begin a pass of %s: %w", name, err)
	}
	batch := s.replaceHead(name, h, next)
	batch.Set = append(batch.Set, store.Row{Key: planKey(r.Slot), Value: encoding.WithSum(&planRecord{r.ID, plan.Data})})
	if applied, err := s.rows.Apply(ctx, batch); !applied {
		return nil, err
	}
	return &Pass{Info: r.info(), Plan: plan, store: s, name: name, record: r}, nil
}

// Results returns what each unit has left once all are done, in the order of the units. They stay readable until a later
// pass has ended and yet another has begun. If any is no longer there, it returns ErrSuperseded.
func (p *Pass) Results(ctx context.Context) ([][]byte, error) {
	results := make([][]byte, 0, p.Units)
	for all := p.allUnits(); len(results) < p.Units; {
		_, units, err := p.readUnits(ctx, all[len(results):min(p.Units, len(results)+store.MaxRows/2)])
		if err != nil {
			return nil, err
		}
		for _, u := range units {
			if !u.Done {
				return nil, ErrSuperseded
			}
			results = append(results, u.Data)
		}
	}
	return results, nil
}

func (p *Pass) allUnits() []int {
	all := make([]int, p.Units)
	for i := range all {
		all[i] = i
	}
	return all
}
