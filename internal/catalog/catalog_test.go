package catalog

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"nlda/cryptex"
	"nlda/internal/base/fault"
	"nlda/internal/base/parallel"
	"nlda/internal/catalog/keystate"
	"nlda/internal/catalog/piecelist"
	"nlda/internal/catalog/rowstore"
	"nlda/internal/dev/treetest"
	"nlda/internal/host/posix"
	"nlda/internal/store"
	"nlda/internal/store/faulttest"
	"nlda/internal/store/sqltable"
	"nlda/stripe"
)

var must = treetest.Must

// fixture is a catalog with one live stripe, whose directories split at 8 rows.
type fixture struct {
	*Catalog
	t      *testing.T
	stripe *Stripe
}

func newFixture(t *testing.T) fixture {
	table, err := sqltable.Create(treetest.QuickDir(t), time.Minute)
	must(t, err)
	t.Cleanup(func() { must(t, table.Close()) })
	ring := cryptex.NewKeyring()
	must(t, Create(t.Context(), table, ring))
	c, err := Open(t.Context(), table, ring)
	must(t, err)
	c.splitRows = 8
	s := &Stripe{ID: stripe.NewID(), State: Live, DataShards: 1, BlockSize: 4096, Rows: 1, Shards: make([]Shard, 2)}
	must(t, c.SaveStripe(t.Context(), s))
	return fixture{c, t, s}
}

// through returns another process's view, with a hook before each of its steps.
func (f fixture) through(seed int, hook func(step int, op string) error) fixture {
	values, err := fetchArchiveRows(f.t.Context(), f.rowStore())
	must(f.t, err)
	rows := rowstore.Store{Table: faulttest.New(uint64(seed), hook).Table(f.table), Ring: f.ring}
	keys, err := keystate.Load(rows, values)
	must(f.t, err)
	other := newCatalog(rows, keys)
	other.splitRows = f.splitRows
	f.Catalog = other
	return f
}

func (f fixture) file(name string, size int64) *Entry {
	return &Entry{Name: name, Mode: posix.TypeFile, Size: size, Holes: size, Origin: f.stripe.ID}
}

func (f fixture) put(size int64, names ...string) error {
	var changes []*Change
	for _, name := range names {
		// All the entries here have the zero version, so this stands for whichever is there.
		changes = append(changes, &Change{Parent: ExistingNode(RootID, 0), Entry: f.file(name, size), Replaces: new(Entry)})
	}
	return f.Commit(f.t.Context(), changes)
}

func numbered(prefix string, n int) (names []string) {
	for i := range n {
		names = append(names, fmt.Sprint(prefix, i))
	}
	return names
}

func (f fixture) sizes(dir ID) map[string]int64 {
	f.t.Helper()
	found := map[string]int64{}
	for e, err := range f.Entries(f.t.Context(), dir) {
		must(f.t, err)
		if _, twice := found[e.Name]; twice {
			f.t.Errorf("%s is listed twice", e.Name)
		}
		found[e.Name] = e.Size
	}
	return found
}

// expect checks the root by listing, by look-up and by its totals.
func (f fixture) expect(size int64, names []string) {
	f.t.Helper()
	want := map[string]int64{}
	found, err := f.Lookup(f.t.Context(), RootID, names...)
	must(f.t, err)
	for i, name := range names {
		if want[name] = size; found[i].Entry == nil || found[i].Entry.Name != name {
			f.t.Fatalf("looking up %s gives %+v", name, found[i].Entry)
		}
	}
	if got := f.sizes(RootID); !maps.Equal(got, want) {
		f.t.Fatalf("listed %v, want %v", got, want)
	}
	if totals, err := f.Totals(f.t.Context(), RootID); err != nil || totals.Files != int64(len(want)) || totals.Dirs != 0 || totals.Bytes != size*int64(len(want)) {
		f.t.Fatalf("totals = %+v, %v for %d files", totals, err, len(want))
	}
}

func (f fixture) rows(prefix string) (all map[string][]store.Row) {
	all = map[string][]store.Row{}
	for partition, err := range f.table.Partitions(f.t.Context(), prefix) {
		must(f.t, err)
		for row, err := range store.Rows(f.t.Context(), f.table, partition, nil, nil) {
			must(f.t, err)
			all[partition] = append(all[partition], row)
		}
	}
	return all
}

func TestConcurrentWritersSplitAndLoseNothing(t *testing.T) {
	f := newFixture(t)
	names := numbered("f", 400)
	for size := range int64(2) { // the second round replaces them all
		must(t, parallel.Try(len(names)/10, 4, func(i int) error { return f.put(size, names[10*i:][:10]...) }))
		f.expect(size, names)
	}
	trashed, deepest := 0, 0
	for partition, rows := range f.rows(dirPrefix) {
		deepest = max(deepest, len(partition)-strings.LastIndex(partition, "/")-1)
		for _, row := range rows {
			if s, err := f.directory(RootID).open(row); row.Key[0] == kindTrash && err == nil && s.entry.Size == 0 && s.entry.Trashed > 0 {
				trashed++
			}
		}
	}
	if trashed != len(names) || deepest < 2 {
		t.Errorf("%d old versions are in the trash, and buckets split %d deep", trashed, deepest)
	}
}

// A splitter dies, or is paused while another writer overtakes it, at each of its steps.
func TestSplitAtEveryStep(t *testing.T) {
	old, others := numbered("old", 20), numbered("other", 30)
	for _, crash := range []bool{true, false} {
		for at, reached := 1, true; reached; at++ {
			f := newFixture(t)
			must(t, f.put(1, old...))
			reached = false
			err := f.through(at, func(step int, op string) error {
				if op == "scan" && at%4 != 0 && step == at { // most steps are scans that change nothing
					at++
				}
				if crash && step >= at {
					reached = true
					return faulttest.ErrInjected
				}
				if step == at {
					reached = true
					if got := f.sizes(RootID); len(got) < len(old) {
						t.Errorf("at step %d a reader sees %d entries", at, len(got))
					}
					return f.put(1, others...)
				}
				return nil
			}).put(1, "new")
			if err != nil && (!crash || !reached) {
				t.Fatalf("step %d: %v", at, err)
			} else if err == nil && crash { // a failure after the commit only leaves the index to others
				f.expect(1, append(slices.Clip(old), "new"))
			}
			if crash || !reached {
				must(t, f.put(1, append(others, "new")...))
			}
			f.expect(1, slices.Concat(old, others, []string{"new"}))
		}
	}
}

func TestListingWhileTheDirectorySplits(t *testing.T) {
	names := numbered("f", store.MaxRows+200)
	for at := 1; at <= 5; at++ {
		f := newFixture(t)
		must(t, f.put(1, names...))
		got := f.through(0, func(step int, _ string) error {
			if step == at {
				return f.put(1, "trigger")
			}
			return nil
		}).sizes(RootID)
		if delete(got, "trigger"); len(got) != len(names) {
			t.Errorf("with a split at step %d, %d of %d entries are listed", at, len(got), len(names))
		}
	}
}

func TestTwoWritersMakeOneDirectory(t *testing.T) {
	f := newFixture(t)
	mkdirWith := func(child string, mode uint32, implied bool) []*Change {
		id := NewID()
		dir := &Change{Parent: ExistingNode(RootID, 0), Self: NewNode(id, 1), Implied: implied, Entry: &Entry{Name: "d", Mode: posix.TypeDir | mode, Dir: id, Origin: f.stripe.ID}}
		changes := []*Change{dir, {Parent: dir.Self, Entry: f.file(child, 1)}}
		must(t, f.Commit(t.Context(), changes))
		return changes
	}
	mkdirWith("a", 0o700, false)
	mkdirWith("b", 0o750, false)
	mkdirWith("c", 0o777, true)
	found, err := f.Lookup(t.Context(), RootID, "d")
	must(t, err)
	if dir := found[0].Entry; len(f.sizes(dir.Dir)) != 3 || dir.Mode != posix.TypeDir|0o750 {
		t.Errorf("%+v holds %v", dir, f.sizes(dir.Dir))
	}

	over := &Change{Parent: ExistingNode(RootID, 0), Entry: f.file("d", 1)}
	if must(t, f.Commit(t.Context(), []*Change{over})); over.Err == nil {
		t.Error("a file replaced a directory")
	}

	f = newFixture(t)
	must(t, f.put(1, "d"))
	if changes := mkdirWith("a", 0o700, false); changes[0].Err == nil || changes[1].Err == nil {
		t.Errorf("a directory replaced a file: %v, %v", changes[0].Err, changes[1].Err)
	}
}

// Whoever frees a stripe takes it out of Live, and then rewrites the heads. A paused writer must not get past both.
func TestPausedWriterCannotPointAtAWithdrawnStripe(t *testing.T) {
	f := newFixture(t)
	err := f.through(0, func(_ int, op string) error {
		if op != "apply" || f.stripe.State != Live {
			return nil
		}
		f.stripe.State = Writing
		d := f.directory(RootID)
		b, _, err := d.get(t.Context(), "")
		must(t, errors.Join(err, f.SaveStripe(t.Context(), f.stripe)))
		_, err = d.apply(t.Context(), d.update(b, b.head, nil))
		return err
	}).put(1, "late")
	if !errors.Is(err, fault.Unavailable) || len(f.sizes(RootID)) != 0 {
		t.Errorf("Commit: %v, leaving %v", err, f.sizes(RootID))
	}
}

func TestStripeRecordsAreCompareAndSwap(t *testing.T) {
	f := newFixture(t)
	stale, err := f.Stripe(t.Context(), f.stripe.ID)
	must(t, err)
	f.stripe.Shards[1].Defective = true
	must(t, f.SaveStripe(t.Context(), f.stripe))
	fresh := Stripe{ID: stale.ID, State: Live, DataShards: 1, BlockSize: 4096, Rows: 1, Shards: stale.Shards} // as if it had no record yet
	if !errors.Is(f.SaveStripe(t.Context(), stale), ErrChanged) || !errors.Is(f.SaveStripe(t.Context(), &fresh), ErrChanged) || f.AbandonStripe(t.Context(), f.stripe) == nil {
		t.Error("a live record was overwritten blindly")
	}
	if now, err := f.Stripe(t.Context(), f.stripe.ID); err != nil || !slices.Equal(now.Shards, f.stripe.Shards) {
		t.Errorf("the record is %+v, %v", now, err)
	}
}

func TestTamperingIsNoticed(t *testing.T) {
	for name, tamper := range map[string]func(head, a, b store.Row) []store.Row{
		"swapped": func(_, a, b store.Row) []store.Row {
			return []store.Row{{Key: a.Key, Value: b.Value}, {Key: b.Key, Value: a.Value}}
		},
		"changed":     func(_, a, _ store.Row) []store.Row { a.Value[20] ^= 1; return []store.Row{a} },
		"changed key": func(_, a, _ store.Row) []store.Row { a.Value[0] ^= 1; return []store.Row{a} },
		"removed":     func(_, a, _ store.Row) []store.Row { return []store.Row{{Key: a.Key}} },
		"no head":     func(head, _, _ store.Row) []store.Row { return []store.Row{{Key: head.Key}} },
	} {
		f := newFixture(t)
		must(t, f.put(1, "secret-name", "b"))
		for partition, rows := range f.rows(dirPrefix + RootID.String()) {
			if bytes.Contains(fmt.Appendf(nil, "%s", rows), []byte("secret-name")) {
				t.Error("the table shows a name")
			}
			_, err := f.apply(t.Context(), store.Batch{Partition: partition, Set: tamper(rows[0], rows[1], rows[2])})
			must(t, err)
		}
		var failure error
		for _, err := range f.Entries(t.Context(), RootID) {
			failure = errors.Join(failure, err)
		}
		if !errors.Is(failure, fault.Lost) && (name != "changed key" || !errors.Is(failure, fault.Denied)) {
			t.Errorf("%s: listing gives %v", name, failure)
		}
	}
}

func TestPieceLists(t *testing.T) {
	f := newFixture(t)
	const n, size = 4096 + 50, 1 << 38 // a petabyte, in more pieces than one partition holds
	e := f.file("huge", n*size)
	e.List, e.Pieces = NewID(), n
	var all []Listed
	for i := range int64(n) {
		all = append(all, Listed{List: e.List, Index: i, Piece: &Piece{Stripe: f.stripe.ID, Start: i * size, End: (i + 1) * size}})
	}
	must(t, f.AddPieces(t.Context(), all))
	fork, err := f.Fork(t.Context(), e)
	must(t, err)
	e.List = fork
	read := func(offset int64) (starts []int64, err error) {
		for piece, err := range f.Pieces(t.Context(), e, offset) {
			if err != nil {
				return nil, err
			}
			starts = append(starts, piece.Start/size)
		}
		return starts, nil
	}
	for offset, first := range map[int64]int64{0: 0, size - 1: 0, size: 1, 4096 * size: 4096, n*size - 1: n - 1} {
		if starts, err := read(offset); err != nil || starts[0] != first || int64(len(starts)) != n-first {
			t.Errorf("from %d: %d pieces, %v", offset, len(starts), err)
		}
	}
	_, err = f.apply(t.Context(), store.Batch{Partition: piecelist.Prefix + fork.String() + "/0", Set: []store.Row{{Key: []byte{7: 7}}}})
	must(t, err)
	if _, err := read(0); !errors.Is(err, fault.Lost) {
		t.Errorf("with a piece gone: %v", err)
	}
}

func TestOpenNeedsItsOwnKeyring(t *testing.T) {
	f := newFixture(t)
	if _, err := Open(t.Context(), f.table, cryptex.NewKeyring()); !errors.Is(err, fault.Denied) {
		t.Errorf("Open: %v", err)
	}
	if Create(t.Context(), f.table, cryptex.NewKeyring()) == nil {
		t.Error("Create replaced a catalog")
	}
}
