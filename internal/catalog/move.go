package catalog

import (
	"context"
	"errors"
	"fmt"
	"reflect"

	"nlda/internal/base/fault"
	"nlda/stripe"
)

// A move spans two buckets, so it is written down first, and then anyone can take its steps. There is one at a time,
// which is what keeps two directories from being moved into each other. Each step leaves its number in the head that it
// changes, so a process that wakes up late cannot take it again.
type move struct {
	Count uint64 `cbor:"1,keyasint"`
	Stage stage  `cbor:"2,keyasint,omitzero"`
	From  Item   `cbor:"3,keyasint"`
	To    Item   `cbor:"4,keyasint"`
	// Replace lets a file at the destination go to the trash.
	Replace bool `cbor:"5,keyasint,omitzero"`
}

type stage uint8

const (
	idle     stage = iota
	take           // out of the source, so that nothing ever has two parents
	give           // to the destination
	giveBack       // to the source, if that was refused
	shelve         // into the root, if the source's place has gone too
	stages
)

func (m *move) validate() error {
	if m.Stage >= stages {
		return errors.New("a move is at an unknown stage")
	}
	return errors.Join(m.From.validate(), m.To.validate())
}

func (c *Catalog) moveRow() *row[move, *move] {
	return &row[move, *move]{Catalog: c, partition: archivePartition, key: moveKey}
}

// MoveState is the state of the moves at one moment, when none was under way.
type MoveState struct {
	row  *row[move, *move]
	last *move
}

// Count tells how many moves there have been. While it stays the same, nothing changes its parent.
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

// readMove trusts the spare only if no head has seen a later move. Release 1 leaves the spare behind, and a number that is used twice
// would have a step counted as taken.
func (c *Catalog) readMove(ctx context.Context, r *row[move, *move]) (*move, error) {
	m, err := r.read(ctx)
	if err != nil || !r.spared {
		return m, err
	}
	if seen, err := c.movesSeen(ctx); err != nil || seen <= m.Count {
		return m, err
	}
	return nil, fault.Errorf(fault.Lost, "it is damaged, and its spare is out of date")
}

// FinishMove finishes the move that is under way, if any.
func (c *Catalog) FinishMove(ctx context.Context) (*MoveState, error) {
	t := &MoveState{row: c.moveRow()}
	for range maxTries {
		m, err := c.readMove(ctx, t.row)
		if t.last = m; err != nil || m == nil || m.Stage == idle {
			return t, needsRepair("the record of the last move", err)
		}
		done, err := c.step(ctx, m)
		if err != nil {
			return nil, err
		}
		if done == (m.Stage == take) && m.Stage != shelve {
			m.Stage++
		} else {
			m.Stage = idle
			m.From.Entry.Xattrs, m.To.Entry.Xattrs = nil, nil // every process reads this row
		}
		if _, err := t.row.swap(ctx, m); err != nil {
			return nil, err
		}
	}
	return nil, fault.Errorf(fault.Unavailable, "other processes kept moving files through %d tries", maxTries)
}

// Move starts and finishes a move, of an entry or out of the trash, unless there has been another since the turn was
// taken: then it returns false. A move whose source has changed, or whose destination is in the way, has no effect.
func (t *MoveState) Move(ctx context.Context, from Item, dir ID, name string, replace bool) (bool, error) {
	m := &move{Count: t.Count() + 1, Stage: take, From: from, To: Item{dir, from.Entry.Renamed(name)}, Replace: replace}
	if err := errors.Join(m.validate(), t.row.checkKeys(ctx)); err != nil {
		return false, err
	}
	if ours, err := t.row.swap(ctx, m); !ours {
		return false, err
	}
	_, err := t.row.FinishMove(ctx)
	return true, err
}

// step takes a move's next step, or finds out how it went for whoever did.
func (c *Catalog) step(ctx context.Context, m *move) (done bool, err error) {
	at, act := m.From, func(w *bucketWriter, n *name) (bool, error) {
		now, err := w.current(ctx, n, m.From.Entry)
		if err != nil || now.entry == nil || now.entry.Purging || !reflect.DeepEqual(now.entry, m.From.Entry) {
			return false, err
		}
		// A collector that is looking for entries could miss this one on its way. It finishes any move before it looks.
		err = c.eachStripe(ctx, now.entry, 0, func(id stripe.ID) error {
			_, err := c.rescue(ctx, id)
			return err
		})
		w.set(n, now, nil)
		return true, err
	}
	if m.Stage != take {
		shelved := m.From.Entry
		if shelved.Trashed == 0 {
			shelved = shelved.Renamed(fmt.Sprint("lost+found.", m.Count))
		}
		at = map[stage]Item{give: m.To, giveBack: m.From, shelve: {RootID, shelved}}[m.Stage]
		act = func(w *bucketWriter, n *name) (bool, error) {
			return w.insert(n, at.Entry, m.Stage == give && m.Replace) || m.Stage == shelve && w.insert(n, at.Entry.InTrash(), false), nil
		}
	}
	done, err = c.directory(at.Dir).once(ctx, m.Count*uint64(stages)+uint64(m.Stage), at.Entry.Name, act)
	if errors.Is(err, fault.Lost) && m.Stage != shelve { // one damaged directory must not stop every move for good
		return false, nil
	}
	return done, err
}

func (w *bucketWriter) insert(n *name, e *Entry, replace bool) bool {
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

// once tries a numbered step in the bucket of a name, unless it has been tried, and reports whether it was taken.
func (d *directory) once(ctx context.Context, number uint64, called string, act func(*bucketWriter, *name) (bool, error)) (bool, error) {
	for range maxTries {
		n := &name{hash: d.namer.Hash(called)}
		leaves, err := d.find(ctx, "", []*name{n})
		if err != nil {
			return false, err
		}
		b := leaves[0].bucket
		switch {
		case b.head.Step >= number || b.head.State == closed: // with a higher number the move is over, and the answer is not used
			return b.head.Step == number && !b.head.Refused, nil
		case d.due(b):
			if err := d.split(ctx, b); err != nil {
				return false, err
			}
			continue
		}
		w, before := &bucketWriter{directory: d, prefix: b.prefix, head: b.head}, *n
		done, err := act(w, n)
		if errors.Is(err, fault.Lost) {
			w, *n, done = &bucketWriter{directory: d, head: b.head}, before, false
		} else if err != nil {
			return false, err
		}
		w.writeName(before, n)
		w.head.Step, w.head.Refused = number, !done
		if applied, err := d.apply(ctx, d.update(b, w.head, w.rows)); applied || err != nil {
			return done, err
		}
	}
	return false, fault.Errorf(fault.Unavailable, "other processes kept changing a directory through %d tries", maxTries)
}
