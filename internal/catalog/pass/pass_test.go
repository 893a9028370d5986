package pass

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"nlda/internal/catalog/rowstore"
	"nlda/internal/store"
	"nlda/internal/store/memstore"
)

const (
	name = "test"
	term = 20 * time.Second
)

var errFault = errors.New("a planted fault")

// hooked is one process's view of a table. The hook runs before each call and after each write, and can pause or fail it.
type hooked struct {
	store.Table
	hook    func() error
	calls   atomic.Int64
	refused atomic.Int64
}

func (h *hooked) Get(ctx context.Context, partition string, keys ...[]byte) ([][]byte, error) {
	h.calls.Add(1)
	if err := h.hook(); err != nil {
		return nil, err
	}
	return h.Table.Get(ctx, partition, keys...)
}

func (h *hooked) Apply(ctx context.Context, batches ...store.Batch) ([]bool, error) {
	h.calls.Add(1)
	if err := h.hook(); err != nil {
		return nil, err
	}
	applied, err := h.Table.Apply(ctx, batches...)
	if slices.Contains(applied, false) {
		h.refused.Add(1)
	}
	return applied, errors.Join(err, h.hook())
}

func on(table store.Table) *Store { return New(rowstore.Store{Table: table}) }

func planOf(units int) func() (Plan, error) {
	return func() (Plan, error) { return Plan{units, []byte("plan")}, nil }
}

func must[T comparable](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// label is work whose result names the pass and the unit.
func label(p *Pass) Func {
	return func(_ context.Context, u *Unit) ([]byte, error) {
		return fmt.Appendf(nil, "%s %d", p.record.ID, u.Index), nil
	}
}

func checkResults(t *testing.T, p *Pass) {
	t.Helper()
	results, err := p.Results(t.Context())
	if err != nil || len(results) != p.Units {
		t.Fatalf("%d results for %d units: %v", len(results), p.Units, err)
	}
	for i, result := range results {
		if want := fmt.Sprintf("%s %d", p.record.ID, i); string(result) != want {
			t.Fatalf("a result is %q, want %q", result, want)
		}
	}
}

func finish(t *testing.T, p *Pass) {
	t.Helper()
	if err := p.Work(t.Context(), term, label(p)); err != nil {
		t.Fatal(err)
	}
	checkResults(t, p)
}

func TestATinyPassTakesFewCallsAndLeavesItsResultsToTheNext(t *testing.T) {
	table := &hooked{Table: memstore.NewTable(10), hook: func() error { return nil }}
	s, ctx := on(table), t.Context()
	first := must(s.Join(ctx, name, planOf(1)))
	finish(t, first)
	if calls := table.calls.Load(); calls > 8 || first.Joined || first.Number != 1 {
		t.Errorf("%d calls for %+v", calls, first)
	}
	if p := must(s.Unfinished(ctx, name)); p != nil {
		t.Errorf("unfinished after its end: %+v", p)
	}

	second := must(s.Join(ctx, name, planOf(3)))
	if err := second.Help(ctx, term, label(second)); err != nil {
		t.Fatal(err)
	}
	if state := must(s.State(ctx, name)); state != (State{second.Info, first.Info}) || second.Number != 2 {
		t.Errorf("after only a helper has worked: %+v", state)
	}
	if p := must(s.Join(ctx, name, nil)); !p.Joined || p.Info != second.Info || p.Units != 3 || string(p.Data) != "plan" {
		t.Errorf("joined %+v", p)
	}
	checkResults(t, must(s.LastWhole(ctx, name)))
	finish(t, second)
	finish(t, must(s.Join(ctx, name, planOf(2))))
	if _, err := first.Results(ctx); !errors.Is(err, ErrSuperseded) {
		t.Errorf("results that have been written over: %v", err)
	}
	finish(t, must(s.Join(ctx, name, planOf(0))))
}

func TestSixtyWorkersDoEachUnitOnceAndSeldomCollide(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const workers, units = 60, 600
		table := &hooked{Table: memstore.NewTable(10), hook: func() error { time.Sleep(time.Millisecond); return nil }}
		var done atomic.Int64
		var all sync.WaitGroup
		began := time.Now()
		for range workers {
			all.Go(func() {
				p := must(on(table).Join(t.Context(), name, planOf(units)))
				err := p.Work(t.Context(), term, func(ctx context.Context, u *Unit) ([]byte, error) {
					time.Sleep(2 * term)
					done.Add(1)
					return label(p)(ctx, u)
				})
				if err != nil || p.Number != 1 {
					t.Errorf("pass %d: %v", p.Number, err)
				}
			})
		}
		all.Wait()
		checkResults(t, must(on(table).LastWhole(t.Context(), name)))
		if rounds := time.Since(began) / (2 * term); done.Load() != units || rounds != units/workers || table.refused.Load() > 2*units {
			t.Errorf("%d units were done in %d rounds, and %d writes were refused", done.Load(), rounds, table.refused.Load())
		}
	})
}

func TestAUnitResumesFromItsCursor(t *testing.T) {
	for _, dies := range []bool{false, true} {
		synctest.Test(t, func(t *testing.T) {
			table := memstore.NewTable(10)
			var dead atomic.Bool
			first := must(on(&hooked{Table: table, hook: func() error {
				if dead.Load() {
					return errFault
				}
				return nil
			}}).Join(t.Context(), name, planOf(1)))
			err := first.Work(t.Context(), term, func(_ context.Context, u *Unit) ([]byte, error) {
				u.Save([]byte("early"))
				time.Sleep(term / 2)
				u.Save([]byte("late"))
				dead.Store(dies)
				return nil, errFault
			})
			if !errors.Is(err, errFault) {
				t.Fatal(err)
			}
			began, second := time.Now(), must(on(table).Join(t.Context(), name, nil))
			var cursor string
			err = second.Work(t.Context(), term, func(_ context.Context, u *Unit) ([]byte, error) {
				cursor = string(u.Cursor)
				return nil, nil
			})
			if waited := time.Since(began); err != nil || (waited >= term) != dies || cursor != map[bool]string{true: "early", false: "late"}[dies] {
				t.Errorf("holder dies: %v; resumed from %q after %s: %v", dies, cursor, waited, err)
			}
		})
	}
}

func TestAProcessPausedAtAnyStepLeavesLaterPassesAlone(t *testing.T) {
	for later := range 3 { // whole passes during the pause, so that the sleeper meets either slot
		for step, paused := int64(1), true; paused; step++ {
			synctest.Test(t, func(t *testing.T) {
				table, wake, ctx := memstore.NewTable(10), make(chan struct{}), t.Context()
				var steps atomic.Int64
				sleeper := on(&hooked{Table: table, hook: func() error {
					if steps.Add(1) == step {
						<-wake
					}
					return nil
				}})
				var own *Pass
				var running sync.WaitGroup
				running.Go(func() {
					own = must(sleeper.Join(ctx, name, planOf(2)))
					if err := own.Work(ctx, term, label(own)); err != nil && !errors.Is(err, ErrSuperseded) {
						t.Error(err)
					}
				})
				synctest.Wait()
				paused = steps.Load() == step
				s := on(table)
				for range later {
					finish(t, must(s.Restart(ctx, name, planOf(2))))
				}
				last := must(s.Restart(ctx, name, planOf(2)))
				before := must(s.State(ctx, name))
				close(wake)
				running.Wait()
				if own.record != last.record {
					_, units, _ := last.readUnits(ctx, last.allUnits())
					if after := must(s.State(ctx, name)); after != before || units[0].Done || units[1].Done {
						t.Errorf("paused at step %d: %+v became %+v, with units %+v", step, before, after, units)
					}
				}
				if whole := must(s.LastWhole(ctx, name)); whole != nil {
					checkResults(t, whole)
				}
				finish(t, last)
			})
		}
	}
}

func TestADamagedRowOnlyRepeatsWork(t *testing.T) {
	for _, c := range []struct {
		keys []string
		want []int
	}{
		{[]string{"head"}, []int{2}},
		{[]string{"head~"}, []int{2}},
		{[]string{"head", "head~"}, []int{0, 1, 2}},
		{[]string{"0/plan"}, []int{0, 1, 2}},
		{[]string{"0/00001"}, []int{1, 2}},
	} {
		table := memstore.NewTable(10)
		p := must(on(table).Join(t.Context(), name, planOf(3)))
		err := p.Work(t.Context(), term, func(ctx context.Context, u *Unit) ([]byte, error) {
			if u.Index == 2 {
				return nil, errFault
			}
			return label(p)(ctx, u)
		})
		for _, key := range c.keys {
			must(on(table).rows.Apply(t.Context(), store.Batch{Partition: Prefix + name, Set: []store.Row{{Key: []byte(key), Value: []byte("rotten")}}}))
		}
		var did []int
		p = must(on(table).Join(t.Context(), name, planOf(3)))
		again := p.Work(t.Context(), term, func(ctx context.Context, u *Unit) ([]byte, error) {
			did = append(did, u.Index)
			return label(p)(ctx, u)
		})
		if !errors.Is(err, errFault) || again != nil || !slices.Equal(did, c.want) {
			t.Errorf("with %v damaged, units %v were done: %v, %v", c.keys, did, err, again)
		}
		checkResults(t, p)
	}
}

func TestAPassEndsWholeUnderFaultsAndPauses(t *testing.T) {
	for seed := range uint64(50) {
		synctest.Test(t, func(t *testing.T) {
			table := memstore.NewTable(10)
			first := must(on(table).Join(t.Context(), name, planOf(8)))
			var all sync.WaitGroup
			for worker := range uint64(3) {
				random := rand.New(rand.NewPCG(seed, worker))
				var mu sync.Mutex
				p := *first
				p.store = on(&hooked{Table: table, hook: func() error {
					mu.Lock()
					draw := random.IntN(30)
					mu.Unlock()
					switch draw {
					case 0:
						return errFault
					case 1:
						time.Sleep(2 * term)
					}
					return nil
				}})
				all.Go(func() {
					err := errFault
					for errors.Is(err, errFault) {
						err = p.Work(t.Context(), term, func(ctx context.Context, u *Unit) ([]byte, error) {
							time.Sleep(term / 2)
							return label(&p)(ctx, u)
						})
					}
					if err != nil {
						t.Errorf("seed %d: %v", seed, err)
					}
				})
			}
			all.Wait()
			checkResults(t, first)
			if state := must(on(table).State(t.Context(), name)); state != (State{Whole: first.Info}) {
				t.Errorf("seed %d: %+v", seed, state)
			}
		})
	}
}

func TestAStageWaitsForTheOneBefore(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := must(on(memstore.NewTable(store.MaxRows)).Join(t.Context(), name, planOf(6)))
		var done atomic.Int64
		var workers sync.WaitGroup
		for range 3 {
			workers.Go(func() {
				err := p.HelpInStages(t.Context(), term, func(_ context.Context, u *Unit) ([]byte, error) {
					if before := done.Load(); u.Index >= 1 && before < 1 || u.Index >= 4 && before < 4 {
						t.Errorf("unit %d began after %d", u.Index, before)
					}
					time.Sleep(time.Duration(1+u.Index) * time.Second)
					done.Add(1)
					return nil, nil
				}, 1, 4)
				if err != nil {
					t.Error(err)
				}
			})
		}
		if workers.Wait(); done.Load() != 6 {
			t.Errorf("%d units were done", done.Load())
		}
	})
}

func TestEndLeavesALaterPassAlone(t *testing.T) {
	s := on(memstore.NewTable(store.MaxRows))
	old := must(s.Join(t.Context(), name, planOf(0)))
	later := must(s.Restart(t.Context(), name, planOf(1)))
	if err := old.End(t.Context()); err != nil || must(s.State(t.Context(), name)) != (State{Unfinished: later.Info}) {
		t.Errorf("the state is %+v, %v", must(s.State(t.Context(), name)), err)
	}
}
