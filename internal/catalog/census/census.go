// Package census keeps the counts of all stripes in one row, and knows which stripes are due for repair.
//
// Each change of a stripe's record is counted once; package stripetable says how. What a stripe counts for also depends on the disks,
// so after those have changed, a look (look.go) reads every record again.
package census

import (
	"context"
	"encoding/binary"
	"errors"
	"iter"
	"maps"
	"slices"
	"sync"

	"nlda/internal/base/parallel"
	"nlda/internal/catalog/index"
	"nlda/internal/catalog/lease"
	"nlda/internal/catalog/rowstore"
	"nlda/internal/catalog/stripetable"
	"nlda/internal/store"
	"nlda/stripe"
)

const (
	partition = stripetable.CensusPartition
	kindPart  = 'p'
	// maxListed is how many due stripes a part lists. Past that, reading its partition costs little beside their repair.
	maxListed = 256
)

var sheetKey = []byte("totals")

// sheet is the census's main row. Every write to the census replaces it, on condition that it is what the writer saw.
type sheet struct {
	Now Tally `cbor:"1,keyasint"`
	// Whole says that Now counts every stripe. Otherwise a look has to count them first, and Now only tells about how many there are.
	Whole bool `cbor:"2,keyasint,omitzero"`
	// Next is the look that is under way.
	Next *look `cbor:"3,keyasint,omitzero"`

	stored []byte
}

func (s *sheet) Validate() error {
	if s.Next != nil && len(s.Next.Done) != stripetable.Partitions/8 {
		return errors.New("a look has the wrong number of partitions")
	}
	return nil
}

// part is what the census knows of one partition of stripe records. Every partition that has a record has a part.
type part struct {
	// Due counts each stripe that is due. Changes are counted in any order, so a count can be -1 or 2 for a moment.
	Due map[stripe.ID]int `cbor:"1,keyasint,omitempty"`
	// Many says that too many are due to be listed.
	Many bool `cbor:"2,keyasint,omitzero"`

	Outline outline `cbor:"3,keyasint"`
}

func (*part) Validate() error { return nil }

func partKey(n int) []byte { return binary.BigEndian.AppendUint16([]byte{kindPart}, uint16(n)) }

func (p *part) countDue(id stripe.ID, sign int) {
	if p.Many {
		return
	} else if p.Due == nil {
		p.Due = map[stripe.ID]int{}
	}
	if p.Due[id] += sign; p.Due[id] == 0 {
		delete(p.Due, id)
	} else if len(p.Due) > maxListed {
		p.Due, p.Many = nil, true
	}
}

// Census is the census of a catalog. It is safe for concurrent use.
type Census struct {
	index   *index.Index
	stripes *stripetable.Table
	leases  *lease.Table
	view    func(context.Context) (View, error)
	// flushing keeps one process from racing itself.
	flushing sync.Mutex
}

// New returns a catalog's census, and makes it count the changes of stripes. view returns a view of the disks as they are.
func New(x *index.Index, stripes *stripetable.Table, leases *lease.Table, view func(context.Context) (View, error)) *Census {
	c := &Census{index: x, stripes: stripes, leases: leases, view: view}
	stripes.OnBacklog(c.Flush)
	return c
}

// EmptyBatch returns the batch that starts the census of a catalog without stripes.
func EmptyBatch(x *index.Index) store.Batch {
	return store.Batch{Partition: partition, Set: []store.Row{x.Seal(partition, sheetKey, &sheet{Whole: true})}}
}

// View returns a view of the disks as they are.
func (c *Census) View(ctx context.Context) (View, error) { return c.view(ctx) }

// read reads the sheet, and some other rows with it.
func (c *Census) read(ctx context.Context, keys ...[]byte) (*sheet, [][]byte, error) {
	values, err := c.index.Rows.Table.Get(ctx, partition, append([][]byte{sheetKey}, keys...)...)
	if err != nil {
		return nil, nil, err
	}
	s, err := index.Open[sheet](c.index, partition, store.Row{Key: sheetKey, Value: values[0]})
	if err != nil {
		return nil, nil, err
	} else if s == nil {
		s = new(sheet)
	}
	s.stored = values[0]
	return s, values[1:], nil
}

// write stores a sheet and some other rows, unless the sheet has changed since it was read.
func (c *Census) write(ctx context.Context, s *sheet, rows []store.Row) (bool, error) {
	return c.index.Rows.Apply(ctx, store.Batch{
		Partition: partition, If: []store.Row{{Key: sheetKey, Value: s.stored}}, Set: append(rows, c.index.Seal(partition, sheetKey, s)),
	})
}

// Flush counts the changes that this process has made. If that fails, whoever next reads the census counts them.
func (c *Census) Flush(ctx context.Context) {
	changes := c.stripes.TakeBacklog()
	if len(changes) > 0 {
		c.flushing.Lock()
		defer c.flushing.Unlock()
		_ = c.countChanges(ctx, changes)
	}
}

// Settle counts every change that has been made by now.
func (c *Census) Settle(ctx context.Context) error {
	for last := (*stripetable.Change)(nil); ; {
		changes, err := c.stripes.Announced(ctx, last)
		if err != nil || len(changes) == 0 {
			return err
		}
		if err := parallel.Try(len(changes), index.AtOnce, func(i int) error { return c.stripes.Decide(ctx, changes[i]) }); err != nil {
			return err
		}
		if err := c.countChanges(ctx, changes); err != nil {
			return err
		}
		last = changes[len(changes)-1]
	}
}

// countChanges counts those of some decided changes that are still announced.
func (c *Census) countChanges(ctx context.Context, changes []*stripetable.Change) error {
	v, err := c.view(ctx)
	if err == nil {
		err = c.index.Add(ctx, workFor(changes))
	}
	for some := range slices.Chunk(changes, store.MaxRows/4) {
		for try, done := 0, false; err == nil && !done; try++ {
			if err = rowstore.Pause(ctx, try, "the census of stripes"); err == nil {
				done, err = c.tryCount(ctx, some, v)
			}
		}
	}
	if err != nil {
		return err
	}
	return c.stripes.DropReceipts(ctx, changes)
}

// workFor returns what some changes leave for gc and for snapshots.
func workFor(changes []*stripetable.Change) map[index.Queue]*index.Work {
	work := map[index.Queue]*index.Work{}
	add := func(q index.Queue, ids ...stripe.ID) {
		if work[q] == nil {
			work[q] = new(index.Work)
		}
		work[q].Stripes = append(work[q].Stripes, ids...)
	}
	for _, c := range changes {
		switch {
		case !c.Made || c.After == nil:
		case c.Before == nil:
			add(index.Suspects, c.Stripe())
			add(index.Uncovered, c.Stripe())
		case c.Before.State != c.After.State && c.After.State == stripetable.Dead:
			add(index.Suspects, c.Stripe())
		}
		if c.Made && c.MayLeaveCopies() {
			add(index.Untidy)
		}
	}
	return work
}

func (c *Census) tryCount(ctx context.Context, changes []*stripetable.Change, v View) (done bool, err error) {
	var keys [][]byte
	for _, change := range changes {
		keys = append(keys, change.Row.Key, partKey(stripetable.PartitionOf(change.Stripe())))
	}
	s, values, err := c.read(ctx, keys...)
	if err != nil {
		return false, err
	}
	var rows []store.Row
	parts := map[int]*part{}
	for i, change := range changes {
		if values[2*i] == nil {
			continue
		}
		n := stripetable.PartitionOf(change.Stripe())
		if rows = append(rows, store.Row{Key: change.Row.Key}); !change.Made {
			continue
		} else if parts[n] == nil {
			if parts[n], err = index.Open[part](c.index, partition, store.Row{Key: partKey(n), Value: values[2*i+1]}); err != nil {
				return false, err
			} else if parts[n] == nil {
				parts[n] = &part{Outline: newOutline(v.Basis())}
			}
		}
		parts[n].countDue(change.Stripe(), s.Now.countChange(change, v))
		parts[n].Outline.count(-1, change.Before, v)
		parts[n].Outline.count(1, change.After, v)
		if s.Next != nil && s.Next.has(n) {
			s.Next.Tally.countChange(change, v)
		}
	}
	if len(rows) == 0 {
		return true, nil
	}
	for n, p := range parts {
		rows = append(rows, c.index.Seal(partition, partKey(n), p))
	}
	return c.write(ctx, s, rows)
}

// countChange counts a change, and returns by how much it raises the number of stripes that are due.
func (t *Tally) countChange(change *stripetable.Change, v View) (due int) {
	inUse := func(s *stripetable.Stripe) bool { return s != nil && s.Holds() }
	if inUse(change.Before) || inUse(change.After) {
		t.use(v.Basis())
	}
	before := t.Counts.Due
	t.Counts.count(-1, change.Before, v)
	if g, graded := t.Counts.count(1, change.After, v); graded {
		t.noteLosses(g.DiskLosses)
	}
	return int(t.Counts.Due - before)
}

// Reading is the census at one moment.
type Reading struct {
	Tally
	// Whole says that the tally counts every stripe.
	Whole bool
	// Looking says that a look is under way.
	Looking bool
}

// IsFresh reports whether the reading is right in all that depends on the disks.
func (r Reading) IsFresh(b Basis) bool { return r.Whole && !r.Looking && r.HoldsFor(b) }

// Peek reads the census without the changes that it has not counted yet.
func (c *Census) Peek(ctx context.Context) (Reading, error) {
	s, _, err := c.read(ctx)
	if err != nil {
		return Reading{}, err
	}
	return Reading{s.Now, s.Whole, s.Next != nil}, nil
}

// Read counts every change that has been made by now, and reads the census.
func (c *Census) Read(ctx context.Context) (Reading, error) {
	if err := c.Settle(ctx); err != nil {
		return Reading{}, err
	}
	return c.Peek(ctx)
}

// parts returns the stored parts of the partitions from first up to past.
func (c *Census) parts(ctx context.Context, first, past int) (map[int]store.Row, error) {
	rows := map[int]store.Row{}
	for row, err := range store.Rows(ctx, c.index.Rows.Table, partition, partKey(first), partKey(past)) {
		if err != nil {
			return nil, err
		}
		rows[int(binary.BigEndian.Uint16(row.Key[1:]))] = row
	}
	return rows, nil
}

// Due yields the stripes that were due for repair when they were last graded, those whose records were damaged, and perhaps others.
func (c *Census) Due(ctx context.Context) iter.Seq2[stripe.ID, error] {
	return func(yield func(stripe.ID, error) bool) {
		rows, err := c.parts(ctx, 0, stripetable.Partitions)
		for _, n := range slices.Sorted(maps.Keys(rows)) {
			var ids []stripe.ID
			if ids, err = c.dueIn(ctx, n, rows[n]); err != nil {
				break
			}
			for _, id := range ids {
				if !yield(id, nil) {
					return
				}
			}
		}
		if err != nil {
			yield(stripe.ID{}, err)
		}
	}
}

// StripesIn yields the records in one partition.
func (c *Census) StripesIn(ctx context.Context, n int) iter.Seq2[*stripetable.Stripe, error] {
	return c.stripes.StripesIn(ctx, stripetable.Range{First: n, End: n + 1}, nil)
}

func (c *Census) dueIn(ctx context.Context, n int, row store.Row) (ids []stripe.ID, err error) {
	if p, err := index.Open[part](c.index, partition, row); err == nil && !p.Many {
		return slices.Collect(maps.Keys(p.Due)), nil
	}
	v, err := c.view(ctx)
	if err != nil {
		return nil, err
	}
	for s, err := range c.StripesIn(ctx, n) {
		if bad, is := errors.AsType[*stripetable.BadStripe](err); is {
			ids = append(ids, bad.ID)
		} else if err != nil {
			return nil, err
		} else if s.Holds() && v.Grade(s).Due {
			ids = append(ids, s.ID)
		}
	}
	return ids, nil
}

// Reset forgets all counts, and any change that cannot be read. stripes is about how many there are.
func (c *Census) Reset(ctx context.Context, stripes int64) error {
	batch := store.Batch{Partition: partition}
	for row, err := range store.Rows(ctx, c.index.Rows.Table, partition, nil, sheetKey) {
		switch {
		case err != nil:
			return err
		case c.index.IsIntact(partition, row):
			continue
		case row.Key[0] != kindPart:
			if err := c.stripes.Decide(ctx, &stripetable.Change{Row: row}); err != nil {
				return err
			}
		}
		batch.Set = append(batch.Set, store.Row{Key: row.Key})
	}
	batch.Set = append(batch.Set, c.index.Seal(partition, sheetKey, &sheet{Now: Tally{Counts: Counts{Stripes: stripes}}}))
	_, err := c.index.Rows.Apply(ctx, batch)
	return err
}

// Check reads every stripe's record, and returns index.ErrDamaged if the census has other counts. It can tell only if no stripe
// changes meanwhile.
func (c *Census) Check(ctx context.Context) error {
	if err := c.Settle(ctx); err != nil {
		return err
	}
	before, _, err := c.read(ctx)
	if err != nil || !before.Whole {
		return err
	}
	v, err := c.view(ctx)
	if err != nil {
		return err
	}
	var counted Counts
	outlines := slices.Repeat([]outline{newOutline(v.Basis())}, stripetable.Partitions)
	for s, err := range c.stripes.Stripes(ctx) {
		if err != nil {
			return err
		} else if s.Indexed {
			counted.count(1, s, v)
			outlines[stripetable.PartitionOf(s.ID)].count(1, s, v)
		}
	}
	parts, err := c.parts(ctx, 0, stripetable.Partitions)
	if err != nil {
		return err
	}
	if err := c.Settle(ctx); err != nil {
		return err
	}
	after, _, err := c.read(ctx)
	if err != nil || !slices.Equal(before.stored, after.stored) {
		return err
	}
	now := &after.Now.Counts
	if now.Stripes != counted.Stripes || now.Bytes != counted.Bytes || now.Unfinished != counted.Unfinished ||
		after.Now.HoldsFor(v.Basis()) && !now.sameGrades(&counted) {
		return index.Damage("its census of stripes is wrong")
	}
	for n, row := range parts {
		if p, err := index.Open[part](c.index, partition, row); err == nil && !p.Outline.agrees(&outlines[n]) {
			return index.Damage("its outline of some stripes is wrong")
		}
	}
	return nil
}
