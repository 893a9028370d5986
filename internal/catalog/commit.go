package catalog

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"nlda/internal/catalog/keystate"

	"nlda/internal/base/fault"
	"nlda/internal/base/parallel"
	"nlda/internal/catalog/rowstore"
	"nlda/internal/host/posix"
	"nlda/internal/store"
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
	var inOrder [][]*Change
	for _, depth := range slices.Sorted(maps.Keys(levels)) {
		inOrder = append(inOrder, levels[depth])
	}
	return c.commitLevels(ctx, inOrder, func(change *Change) {
		if self := change.Self; self != nil {
			self.id, self.linked, self.err = change.adopted, change.Err == nil, change.Err
		}
	})
}

// commitLevels commits one level of changes after another. After each it calls done, unless that is nil, for each of its changes.
func (c *Catalog) commitLevels(ctx context.Context, levels [][]*Change, done func(*Change)) error {
	var intents []*intent
	for _, level := range levels {
		for try, pending := 0, level; len(pending) > 0; try++ {
			if err := rowstore.Pause(ctx, try, "a directory"); err != nil {
				return err
			}
			left, announced, err := c.tryCommit(ctx, pending)
			if err != nil {
				return err
			}
			pending, intents = left, append(intents, announced...)
		}
		for i := 0; done != nil && i < len(level); i++ {
			done(level[i])
		}
	}
	c.settleOwn(ctx, intents)
	return nil
}

// proposal is a conditional write to one bucket, and the changes that it carries. If it has no writer, there is nothing to write yet,
// and the changes must be proposed again.
type proposal struct {
	writer  *bucketWriter
	changes []*Change
}

// tryCommit makes one attempt at some changes. It returns those that have to be tried again, and the intents that it has stored.
func (c *Catalog) tryCommit(ctx context.Context, changes []*Change) (pending []*Change, intents []*intent, err error) {
	byDir := map[ID][]*Change{}
	for _, change := range changes {
		switch parent := change.Parent; {
		case parent.err != nil:
			change.Err = fmt.Errorf("its directory could not be made: %w", parent.err)
		case !parent.linked:
			return nil, nil, errors.New("an entry came before its directory")
		default:
			byDir[parent.id] = append(byDir[parent.id], change)
		}
	}
	dirs := slices.Collect(maps.Keys(byDir))
	proposed := make([][]proposal, len(dirs))
	err = parallel.Try(len(dirs), readAhead, func(i int) (err error) {
		proposed[i], err = c.directory(dirs[i]).propose(ctx, byDir[dirs[i]])
		return err
	})
	var ready []proposal
	var writers []*bucketWriter
	for _, p := range slices.Concat(proposed...) {
		if p.writer == nil {
			pending = append(pending, p.changes...)
		} else {
			ready, writers = append(ready, p), append(writers, p.writer)
		}
	}
	if err != nil || len(ready) == 0 {
		return pending, nil, err
	}
	// This also tells of an upgrade. The write check comes last, so that whoever takes the right to write away finds the intents.
	values, err := c.rowStore().Fetch(ctx, rowstore.ArchivePartition, keystate.SecretKey, keystate.RetiredKey, moveKey)
	if err == nil {
		err = c.CheckFetched(values)
	}
	if err == nil && c.letMoveIn(ctx, values, writers) {
		return changes, nil, nil
	} else if err == nil {
		intents, err = c.prepare(ctx, writers...)
	}
	if err == nil && c.writeCheck != nil {
		err = c.writeCheck()
	}
	if err != nil {
		return nil, nil, err
	}
	batches := make([]store.Batch, len(writers))
	for i, w := range writers {
		batches[i] = w.batch()
	}
	applied, err := c.table.Apply(ctx, batches...)
	for i := 0; err == nil && i < len(ready); i++ {
		if !applied[i] {
			pending = append(pending, ready[i].changes...)
		}
	}
	return pending, intents, err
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
		p.writer = d.newWriter(leaf.bucket)
		for _, n := range leaf.names {
			before := *n
			p.writer.begin(n)
			for _, change := range byHash[n.hash] {
				if change.edit == nil {
					p.writer.merge(n, change)
				} else if err := change.edit(ctx, p.writer, n); err != nil {
					return nil, err
				}
			}
			p.writer.writeName(before, n)
		}
	}
	return proposals, nil
}
