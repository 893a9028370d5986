package catalog

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"maps"
	mathrand "math/rand/v2"
	"slices"
	"time"

	"nlda/internal/fault"
	"nlda/internal/parallel"
	"nlda/internal/posix"
	"nlda/internal/store"
	"nlda/stripe"
)

const (
	// maxTries bounds the wait for a directory that other writers keep changing.
	maxTries = 500
	// readAhead is how many directories are read at once.
	readAhead = 8
)

// Node is a directory that entries are committed to, and that may itself be waiting for its commit.
// Once made, it belongs to Commit, whose calls with it must not overlap.
type Node struct {
	id     ID
	depth  int
	linked bool
	err    error // why it could not be made
}

// ExistingNode returns the node of a directory that is in the catalog.
func ExistingNode(id ID, depth int) *Node { return &Node{id: id, depth: depth, linked: true} }

// NewNode returns the node of a directory that a Change will make.
func NewNode(id ID, depth int) *Node { return &Node{id: id, depth: depth} }

// Change adds or replaces an entry, or a checkpoint if the entry has Progress.
type Change struct {
	Parent *Node
	Entry  *Entry
	// Replaces is the entry that the writer saw under this name before it read the file, or nil. If another has taken
	// its place since, this one may be the older of the two, and is refused.
	Replaces *Entry
	// Self is the node of a directory's entry. If the name is a directory already, that one is kept with its
	// contents, and Self follows it.
	Self *Node
	// Implied leaves an existing directory's attributes alone.
	Implied bool

	// Err is set by Commit if this change was refused.
	Err error

	adopted ID
}

// Conflict says why e cannot take the place of old, if so.
func Conflict(old *Entry, mode uint32) error {
	if old == nil || old.IsDir() == (mode&posix.TypeMask == posix.TypeDir) {
		return nil
	}
	return fmt.Errorf("the archive has a %s of that name, which a %s cannot replace: store it under another name", posix.TypeName(old.Mode), posix.TypeName(mode))
}

// Commit makes the changes durable, parents before children. A directory's change must come no later than the first
// change in it. A replaced file goes to its directory's trash in the same step. After an error, any of the changes
// may have been made.
func (c *Catalog) Commit(ctx context.Context, changes []*Change) error {
	var heads []store.Batch
	levels := map[int][]*Change{}
	for _, change := range changes {
		if err := change.Entry.validate(); err != nil {
			return fmt.Errorf("commit %q: %w", change.Entry.Name, err)
		}
		if change.Self != nil && !change.Self.linked {
			heads = append(heads, c.directory(change.Self.id).newBucket("", head{}, nil))
		}
		levels[change.Parent.depth] = append(levels[change.Parent.depth], change)
	}
	if len(heads) > 0 {
		if _, err := c.table.Apply(ctx, heads...); err != nil {
			return err
		}
	}
	for _, depth := range slices.Sorted(maps.Keys(levels)) {
		if err := c.commitLevel(ctx, levels[depth]); err != nil {
			return err
		}
		for _, change := range levels[depth] {
			if self := change.Self; self != nil {
				self.id, self.linked, self.err = change.adopted, change.Err == nil, change.Err
			}
		}
	}
	return nil
}

// proposal is a conditional write to one bucket, and the changes that it carries. With no partition, they must be
// proposed again.
type proposal struct {
	batch   store.Batch
	changes []*Change
}

func (c *Catalog) commitLevel(ctx context.Context, pending []*Change) error {
	for try := 0; len(pending) > 0; try++ {
		if try == maxTries {
			return fault.Errorf(fault.Unavailable, "other processes kept changing a directory through %d tries", maxTries)
		}
		if try > 1 {
			time.Sleep(mathrand.N(time.Duration(try) * time.Millisecond))
		}
		byDir := map[ID][]*Change{}
		for _, change := range pending {
			switch parent := change.Parent; {
			case parent.err != nil:
				change.Err = errors.New("its directory could not be made")
			case !parent.linked:
				return errors.New("an entry came before its directory")
			default:
				byDir[parent.id] = append(byDir[parent.id], change)
			}
		}
		dirs := slices.Collect(maps.Keys(byDir))
		proposed := make([][]proposal, len(dirs))
		err := parallel.Try(len(dirs), readAhead, func(i int) (err error) {
			proposed[i], err = c.directory(dirs[i]).propose(ctx, byDir[dirs[i]])
			return err
		})
		if err != nil {
			return err
		}

		pending = nil
		var ready []proposal
		var batches []store.Batch
		for _, p := range slices.Concat(proposed...) {
			if p.batch.Partition == "" {
				pending = append(pending, p.changes...)
			} else {
				ready, batches = append(ready, p), append(batches, p.batch)
			}
		}
		if len(batches) == 0 {
			continue
		}
		applied, err := c.table.Apply(ctx, batches...)
		if err != nil {
			return err
		}
		for i, p := range ready {
			if !applied[i] {
				pending = append(pending, p.changes...)
			}
		}
	}
	return nil
}

// propose reads what the directory holds under the changes' names, and works out the writes.
func (d *directory) propose(ctx context.Context, changes []*Change) ([]proposal, error) {
	names := make([]*name, 0, len(changes))
	byHash := make(map[nameHash][]*Change, len(changes))
	for _, change := range changes {
		hash := d.namer.Hash(change.Entry.Name)
		if byHash[hash] == nil {
			names = append(names, &name{hash: hash})
		}
		byHash[hash] = append(byHash[hash], change)
	}
	leaves, err := d.find(ctx, "", names)
	if err != nil {
		return nil, err
	}

	proposals := make([]proposal, len(leaves))
	live := map[stripe.ID]bool{}
	for i, leaf := range leaves {
		p := &proposals[i]
		for _, n := range leaf.names {
			p.changes = append(p.changes, byHash[n.hash]...)
		}
		if d.due(leaf.bucket) {
			if err := d.split(ctx, leaf.bucket); err != nil {
				return nil, err
			}
			continue
		}
		w := bucketWriter{directory: d, head: leaf.head, rows: make([]store.Row, 0, len(leaf.names)+1)}
		for _, n := range leaf.names {
			before := *n
			for _, change := range byHash[n.hash] {
				// This check comes after the head was read, and the write depends on that head. So whoever wants to
				// free a stripe can take it out of Live, then rewrite each head and look for entries, and miss none.
				if err := d.checkLive(ctx, change.Entry, n.checkpoint.entry, live); err != nil {
					return nil, err
				}
				w.merge(n, change)
			}
			w.write(kindEntry, n.hash.key(kindEntry), before.entry, n.entry.entry)
			w.write(kindCheckpoint, n.hash.key(kindCheckpoint), before.checkpoint, n.checkpoint.entry)
		}
		p.batch = d.update(leaf.bucket, w.head, w.rows)
	}
	return proposals, nil
}

// checkLive makes sure that every stripe that e points at is live, but for those that its checkpoint already holds.
func (c *Catalog) checkLive(ctx context.Context, e, checkpoint *Entry, live map[stripe.ID]bool) error {
	check := func(id stripe.ID) error {
		if live[id] {
			return nil
		}
		s, err := c.Stripe(ctx, id)
		if errors.Is(err, fault.Lost) || err == nil && s.State != Live {
			return fault.Errorf(fault.Unavailable, "stripe %s was withdrawn before %q was committed", id, e.Name)
		}
		if len(live) >= store.MaxRows {
			clear(live)
		}
		live[id] = err == nil
		return err
	}
	if err := check(e.Origin); err != nil {
		return err
	}
	if e.Piece != nil {
		return check(e.Piece.Stripe)
	}
	var held int64
	if checkpoint != nil && checkpoint.List == e.List {
		held = checkpoint.Pieces
	}
	if held >= e.Pieces {
		return nil
	}
	for piece, err := range c.listed(ctx, e, held, e.Pieces) {
		if err == nil {
			err = check(piece.Stripe)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// bucketWriter gathers the rows of one write to a bucket, and keeps its head's totals in step.
type bucketWriter struct {
	*directory
	head head
	rows []store.Row
}

// merge applies a change to what a name holds.
func (w *bucketWriter) merge(n *name, change *Change) {
	old, e := n.entry.entry, change.Entry
	if change.Err = Conflict(old, e.Mode); change.Err != nil {
		return
	}
	switch {
	case e.Progress != nil:
		n.checkpoint.entry = e
		return
	case e.IsDir() && old != nil:
		kept := *e
		kept.Dir = old.Dir
		if e = &kept; change.Implied {
			e = old
		}
	case old != nil && (change.Replaces == nil || change.Replaces.Version != old.Version) && !old.SameSource(e):
		change.Err = fault.Errorf(fault.Unavailable, "not stored, because another put has stored a different file under that name meanwhile")
		return
	case old != nil:
		trashed := *old
		trashed.Trashed = time.Now().Unix()
		var unique [8]byte
		rand.Read(unique[:])
		w.write(kindTrash, append(n.hash.key(kindTrash), unique[:]...), slot{}, &trashed)
	}
	n.entry.entry, n.checkpoint.entry, change.adopted = e, nil, e.Dir
}

func (w *bucketWriter) write(kind byte, key []byte, old slot, e *Entry) {
	if e == old.entry {
		return
	}
	row := store.Row{Key: key}
	if e != nil {
		row.Value = seal(w.box, key, e)
	}
	w.head.count(-1, kind, old)
	w.head.count(1, kind, slot{e, len(row.Value)})
	w.rows = append(w.rows, row)
}
