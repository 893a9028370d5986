package catalog

import (
	"context"
	"errors"
	"fmt"
	"maps"
	mathrand "math/rand/v2"
	"slices"
	"time"

	"nlda/internal/base/fault"
	"nlda/internal/base/parallel"
	"nlda/internal/catalog/rowstore"
	"nlda/internal/host/posix"
	"nlda/internal/store"
	"nlda/stripe"
)

const (
	// readAhead is how many directories are read at once.
	readAhead = 8
)

// Node is a directory that entries are committed to. The directory's own entry may not be committed yet. Commit changes the node,
// so two calls of Commit with the same node must not overlap.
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

// Is reports whether the directory is in the catalog, and has this id.
func (n *Node) Is(id ID) bool { return n.linked && n.id == id }

// WithWriteCheck returns a handle for a process whose right to write can be taken away. Each write to a directory calls check
// after it has read the head, and is conditional on that head. So once the right is gone and another process has written to the
// directory, no write of this process can land there.
func (c *Catalog) WithWriteCheck(check func() error) *Catalog {
	checked := *c
	checked.writeCheck = check
	if c.writeCheck != nil {
		checked.writeCheck = func() error {
			if err := c.writeCheck(); err != nil {
				return err
			}
			return check()
		}
	}
	return &checked
}

// Change adds or replaces an entry, or a checkpoint if the entry has Progress.
type Change struct {
	Parent *Node
	Entry  *Entry
	// Replaces is the entry that the writer saw under this name before it read the file, or nil. If another put has replaced that
	// entry since, this change may hold the older data, and so it is refused.
	Replaces *Entry
	// Self is set for a directory's entry, and is that directory's node. If a directory of this name exists, it is kept with its
	// contents, and Self is changed to stand for it.
	Self *Node
	// Implied leaves an existing directory's attributes alone.
	Implied bool
	// OwnOnly refuses the change if the name is a directory of another owner.
	OwnOnly bool

	// Err is set by Commit if this change was refused.
	Err error

	adopted ID
	// edit, if set, is run in place of adding Entry. Entry then only gives the name to work on.
	edit func(context.Context, *bucketWriter, *nameRows) error
}

// ErrRemoved means that a directory was removed or moved while something was being written to it.
var ErrRemoved = fault.Errorf(fault.Unavailable, "the directory has been removed or moved meanwhile")

// Conflict returns an error if a file of this mode cannot replace old, because only one of the two is a directory.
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
		if err := change.Entry.Validate(); err != nil {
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

// proposal is a conditional write to one bucket, and the changes that it carries. If the batch has no partition, there is nothing
// to write yet, and the changes must be proposed again.
type proposal struct {
	batch   store.Batch
	changes []*Change
}

func (c *Catalog) commitLevel(ctx context.Context, pending []*Change) error {
	for try := 0; len(pending) > 0; try++ {
		if try == rowstore.MaxTries {
			return fault.Errorf(fault.Unavailable, "other processes kept changing a directory through %d tries", rowstore.MaxTries)
		}
		if try > 1 {
			time.Sleep(mathrand.N(time.Duration(try) * time.Millisecond))
		}
		byDir := map[ID][]*Change{}
		for _, change := range pending {
			switch parent := change.Parent; {
			case parent.err != nil:
				change.Err = fmt.Errorf("its directory could not be made: %w", parent.err)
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
		if err := c.CheckKeys(ctx); err != nil {
			return err
		}
		if c.writeCheck != nil {
			if err := c.writeCheck(); err != nil {
				return err
			}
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
	names := make([]*nameRows, 0, len(changes))
	byHash := make(map[nameHash][]*Change, len(changes))
	for _, change := range changes {
		hash := d.namer.Hash(change.Entry.Name)
		if byHash[hash] == nil {
			names = append(names, &nameRows{hash: hash})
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
		if d.mustSplit(leaf.bucket) {
			if err := d.split(ctx, leaf.bucket); err != nil {
				return nil, err
			}
			continue
		}
		if leaf.head.State == closed {
			for _, change := range p.changes {
				change.Err = ErrRemoved
			}
			p.changes = nil
			continue
		}
		w := &bucketWriter{directory: d, prefix: leaf.prefix, head: leaf.head, live: live, rows: make([]store.Row, 0, len(leaf.names)+1)}
		for _, n := range leaf.names {
			before := *n
			for _, change := range byHash[n.hash] {
				if change.edit != nil {
					err = change.edit(ctx, w, n)
				} else if err = w.checkLive(ctx, change.Entry, n.checkpoint.entry); err == nil {
					w.merge(n, change)
				}
				if err != nil {
					return nil, err
				}
			}
			w.writeName(before, n)
		}
		p.batch = d.update(leaf.bucket, w.head, w.rows)
	}
	return proposals, nil
}
