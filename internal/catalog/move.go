package catalog

import (
	"context"
	"errors"
	"fmt"
	"reflect"
	"slices"

	"nlda/internal/base/fault"
	"nlda/internal/catalog/encoding"
	"nlda/internal/catalog/rowstore"
	"nlda/internal/host/posix"
)

// move is the record of the current or last move. A move changes two buckets, which no single write can do. So it is recorded
// first, and then any process can take its steps. Only one move runs at a time, which keeps two directories from being moved into
// each other. Each step records its number in the head that it changes, so a paused process cannot repeat the step later.
type move struct {
	Count uint64 `cbor:"1,keyasint"`
	Stage stage  `cbor:"2,keyasint,omitzero"`
	From  Item   `cbor:"3,keyasint"`
	To    Item   `cbor:"4,keyasint"`
	// Replace lets a file at the destination go to the trash.
	Replace bool `cbor:"5,keyasint,omitzero"`
	// Indexed is set in format 2. It keeps release 1 from taking a step, and tells any other process to keep the index.
	Indexed bool `cbor:"6,keyasint,omitzero"`
}

// noMove returns the record of a move that has ended, and has done nothing.
func noMove(count uint64) *move {
	nothing := Item{Entry: &Entry{Name: "none", Mode: posix.TypeFile}}
	return &move{Count: count, From: nothing, To: nothing}
}

type stage uint8

const (
	stageIdle      stage = iota
	stageRemove          // remove the item from the source first, so that it never has two parents
	stageInsert          // add it to the destination
	stagePutBack         // if the destination refused it, put it back in the source
	stageLostFound       // if the source refused it too, put it in the root as lost+found.N
	stageCount
)

func (m *move) Validate() error {
	if m.Stage >= stageCount {
		return errors.New("a move is at an unknown stage")
	}
	return errors.Join(m.From.Validate(), m.To.Validate())
}

func (c *Catalog) moveRow() *rowstore.Row[move, *move] {
	return rowstore.NewArchiveRow[move](c.rowStore(), moveKey)
}

// MoveState is the state of the moves at one moment, when none was under way.
type MoveState struct {
	catalog *Catalog
	row     *rowstore.Row[move, *move]
	last    *move
}

// Count returns how many moves there have been. As long as it stays the same, no entry has changed its parent.
func (t *MoveState) Count() uint64 {
	if t.last == nil {
		return 0
	}
	return t.last.Count
}

// Last returns what the last move was asked to do, or nil entries.
func (t *MoveState) Last() (from, to Item) {
	if t.last == nil {
		return from, to
	}
	return t.last.From, t.last.To
}

// readMove reads the move record. It accepts the spare only if no head records a later move. Release 1 does not update the spare,
// and if a move's number were used twice, its steps would count as already taken.
func (c *Catalog) readMove(ctx context.Context, r *rowstore.Row[move, *move]) (*move, error) {
	m, err := r.Read(ctx)
	if err != nil || !r.UsedSpare() {
		return m, err
	}
	if seen, err := c.movesSeen(ctx); err != nil || seen <= m.Count {
		return m, err
	}
	return nil, fault.Errorf(fault.Lost, "it is damaged, and its spare is out of date")
}

// FinishMove finishes the move that is under way, if any.
func (c *Catalog) FinishMove(ctx context.Context) (*MoveState, error) {
	t := &MoveState{catalog: c, row: c.moveRow()}
	for range rowstore.MaxTries {
		m, err := c.readMove(ctx, t.row)
		t.last = m
		if err != nil || m == nil || m.Stage == stageIdle {
			return t, encoding.WithRepairHint("the record of the last move", err)
		}
		if m.Indexed {
			c.NoteIndexed()
		}
		done, err := c.step(ctx, m)
		if err == nil && done && m.Indexed && m.Stage == stageRemove {
			if err = c.logMove(ctx, m); err == nil {
				err = c.forward(ctx, m)
			}
		}
		if err != nil {
			return nil, err
		}
		if done == (m.Stage == stageRemove) && m.Stage != stageLostFound {
			m.Stage++
		} else {
			m.Stage = stageIdle
			m.From.Entry.Xattrs, m.To.Entry.Xattrs = nil, nil // every process reads this row
		}
		if _, err := t.row.Swap(ctx, m); err != nil {
			return nil, err
		}
	}
	return nil, fault.Errorf(fault.Unavailable, "other processes kept moving files through %d tries", rowstore.MaxTries)
}

// letMoveIn finishes the move among some values if it is about to write to one of the writers' directories, and reports whether it has. A
// step for a large file has much to tell the index, and would otherwise never get its turn in a busy directory.
func (c *Catalog) letMoveIn(ctx context.Context, values rowstore.Values, writers []*bucketWriter) bool {
	m, _ := c.moveRow().From(values)
	if m == nil || !m.Indexed || m.Stage == stageIdle || m.From.Entry.Pieces == 0 ||
		!slices.ContainsFunc(writers, func(w *bucketWriter) bool { return w.id == m.From.Dir || w.id == m.To.Dir }) {
		return false
	}
	_, err := c.FinishMove(ctx)
	return err == nil
}

// Move moves an entry, or an item out of the trash. It does nothing and returns false if there has been another move since t was
// read. A move whose source has changed, or whose destination is in the way, has no effect.
func (t *MoveState) Move(ctx context.Context, from Item, dir ID, name string, replace bool) (bool, error) {
	m := &move{Count: t.Count() + 1, Stage: stageRemove, From: from, To: Item{Dir: dir, Entry: from.Entry.Renamed(name)}, Replace: replace}
	if err := errors.Join(m.Validate(), t.catalog.CheckKeys(ctx)); err != nil {
		return false, err
	}
	m.Indexed = t.catalog.Indexed()
	if ours, err := t.row.Swap(ctx, m); !ours {
		return false, err
	}
	_, err := t.catalog.FinishMove(ctx)
	return true, err
}

// step takes a move's next step, and reports whether it has succeeded. If another process has already tried the step, it reports
// that outcome.
func (c *Catalog) step(ctx context.Context, m *move) (done bool, err error) {
	at, act := m.From, func(w *bucketWriter, n *nameRows) (bool, error) {
		now, err := w.current(ctx, n, m.From.Entry)
		if err != nil || now.entry == nil || now.entry.Purging || !reflect.DeepEqual(now.entry, m.From.Entry) {
			return false, err
		}
		// A gc that is already looking for entries could miss this one while it is in neither directory, so make its stripes live
		// again. A gc that starts later finishes the move before it looks.
		err = c.eachUse(ctx, now.entry, 0, func(u use) error {
			_, err := c.Revive(ctx, u.stripe)
			return err
		})
		w.set(n, now, nil)
		return true, err
	}
	if m.Stage != stageRemove {
		orphan := m.From.Entry
		if orphan.Trashed == 0 {
			orphan = orphan.Renamed(fmt.Sprint("lost+found.", m.Count))
		}
		at = map[stage]Item{stageInsert: m.To, stagePutBack: m.From, stageLostFound: {Dir: RootID, Entry: orphan}}[m.Stage]
		act = func(w *bucketWriter, n *nameRows) (bool, error) {
			return w.insert(n, at.Entry, m.Stage == stageInsert && m.Replace) || m.Stage == stageLostFound && w.insert(n, at.Entry.InTrash(), false), nil
		}
	}
	d, number := c.directory(at.Dir), m.Count*uint64(stageCount)+uint64(m.Stage)
	done, err = d.stepOnce(ctx, number, at.Entry.Name, act)
	if !errors.Is(err, fault.Lost) {
		return done, err
	}
	return d.stepPastDamage(ctx, m.Stage, number, at.Entry)
}

// stepPastDamage settles a step in a directory that is too damaged for it, so that this does not stop every move for good. If the
// item may then be in no directory, it has a mend look for that in the shards.
func (d *directory) stepPastDamage(ctx context.Context, at stage, number uint64, e *Entry) (done bool, err error) {
	done, err = d.refuseStep(ctx, number, e.Name)
	astray := at == stageLostFound && !done
	if errors.Is(err, fault.Lost) { // the head may have recorded the step, so only the rows can tell
		var there bool
		there, err = d.holdsWithoutHead(ctx, e)
		done, astray = there && at != stageRemove, !there && (at == stageRemove || at == stageLostFound)
	}
	// If nothing at all is left of the source, gc has destroyed it, or else a mend looks for its rows anyway.
	if err == nil && astray && (at != stageRemove || !d.vanished(ctx)) {
		err = d.NotePending(ctx, Row{Partition: rowstore.ArchivePartition})
	}
	return done, err
}

// refuseStep is stepOnce for a name whose rows cannot be read. It records the refusal in the head, since a process that read them
// before the damage could otherwise take the step after the move has been given up. If the head is damaged, which stops such a process by
// itself, it returns that error.
func (d *directory) refuseStep(ctx context.Context, number uint64, entryName string) (done bool, err error) {
	n, prefix := nameRows{hash: d.namer.Hash(entryName)}, ""
	for range rowstore.MaxTries {
		switch b, _, err := d.get(ctx, prefix); {
		case err != nil:
			return false, err
		case b.head.State == split:
			digit := n.hash.digit(len(prefix))
			prefix += hexDigits[digit : digit+1]
		case b.head.Step >= number || b.head.State != open:
			return b.head.Step == number && !b.head.Refused, nil
		default:
			b.head.Step, b.head.Refused = number, true
			if applied, err := d.apply(ctx, d.update(b, b.head, nil)); applied || err != nil {
				return false, err
			}
		}
	}
	return false, fault.Errorf(fault.Unavailable, "other processes kept changing a directory through %d tries", rowstore.MaxTries)
}

func (w *bucketWriter) insert(n *nameRows, e *Entry, replace bool) bool {
	old := n.entry.entry
	switch {
	case e.Trashed != 0:
		w.addToTrash(n, e)
		return true
	case old != nil && (!replace || old.IsDir() || e.IsDir()):
		return false
	case old != nil:
		w.addToTrash(n, old.InTrash())
	}
	n.entry.entry = e
	return true
}

// stepOnce tries a numbered step in the bucket of a name, unless some process has already tried it. It reports whether the step has
// succeeded.
func (d *directory) stepOnce(ctx context.Context, number uint64, entryName string, act func(*bucketWriter, *nameRows) (bool, error)) (bool, error) {
	for range rowstore.MaxTries {
		n := &nameRows{hash: d.namer.Hash(entryName)}
		leaves, err := d.find(ctx, "", []*nameRows{n})
		if err != nil {
			return false, err
		}
		b := leaves[0].bucket
		switch {
		case b.head.Step >= number || b.head.State == closed: // with a higher number the move is over, and the answer is not used
			return b.head.Step == number && !b.head.Refused, nil
		case d.mustSplit(b):
			if err := d.split(ctx, b); err != nil {
				return false, err
			}
			continue
		}
		w, before := d.newWriter(b), *n
		w.begin(n)
		done, err := act(w, n)
		switch {
		case errors.Is(err, fault.Lost):
			w, done = d.newWriter(b), false
		case err != nil:
			return false, err
		default:
			w.writeName(before, n)
		}
		w.head.Step, w.head.Refused = number, !done
		intents, err := d.prepare(ctx, w)
		if err != nil {
			return false, err
		}
		applied, err := d.apply(ctx, w.batch())
		if err != nil {
			return false, err
		}
		if d.settleOwn(ctx, intents); applied {
			return done, nil
		}
	}
	return false, fault.Errorf(fault.Unavailable, "other processes kept changing a directory through %d tries", rowstore.MaxTries)
}
