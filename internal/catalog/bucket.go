package catalog

import (
	"context"
	"errors"
	"slices"

	"nlda/cryptex"
	"nlda/internal/catalog/encoding"
	"nlda/internal/host/posix"
	"nlda/internal/store"
)

// A directory is a tree of buckets, each a partition. It starts as one. A bucket that has grown splits into sixteen
// by the next hex digit of the names' hashes; the digits so far are its prefix.
const (
	dirPrefix = "d/"
	hexDigits = "0123456789abcdef"
	// maxPrefix stops the splitting of a bucket that is large because of one name's many old versions.
	maxPrefix = 8
)

// A row's key is its kind and the hash of its name. So all rows of one name are in one bucket, and can change in one write.
const (
	kindSubdir     = 'd' // a copy of a directory's entry, so that a tree can be walked without reading its files
	kindEntry      = 'e'
	kindCheckpoint = 'p'
	kindTrash      = 't'
)

var headKey = []byte("H")

type nameHash [16]byte

func (h nameHash) key(kind byte) []byte { return append(append(make([]byte, 0, 17), kind), h[:]...) }

func (h nameHash) digit(i int) int { return int(h[i/2]>>(4*(1-i%2))) & 15 }

type bucketState uint8

const (
	open   bucketState = iota
	frozen             // whole and readable, but takes no writes while its rows are copied to its children
	split              // its children hold its rows
	closed             // its directory is being destroyed, and takes no more writes
)

// head describes a bucket. Every write to the bucket replaces it, on condition that it is still what the writer saw.
type head struct {
	State       bucketState `cbor:"1,keyasint,omitzero"`
	Rows        int64       `cbor:"2,keyasint,omitzero"` // of all kinds
	RowBytes    int64       `cbor:"3,keyasint,omitzero"`
	Entries     int64       `cbor:"4,keyasint,omitzero"`
	Checkpoints int64       `cbor:"5,keyasint,omitzero"`
	Dirs        int64       `cbor:"6,keyasint,omitzero"` // among the entries
	FileBytes   int64       `cbor:"7,keyasint,omitzero"`
	Holes       int64       `cbor:"8,keyasint,omitzero"`
	// Step is the number of the last step of a move that was tried in this bucket. Refused says that this step could not be taken.
	Step    uint64 `cbor:"9,keyasint,omitzero"`
	Refused bool   `cbor:"10,keyasint,omitzero"`
	// Emptied is when a closed directory lost its last row, in Unix seconds.
	Emptied int64 `cbor:"11,keyasint,omitzero"`
	// Indexed is stored in the root's first head in format 2, only so that a process of release 1 that is still running can find no
	// path. It is false once it has been read.
	Indexed bool `cbor:"12,keyasint,omitzero"`
}

func (h *head) Validate() error {
	if h.State > closed || min(h.Rows, h.RowBytes, h.Entries, h.Checkpoints, h.Dirs) < 0 {
		return errors.New("a directory's head is out of range")
	}
	return nil
}

// count adds a row to the totals or, with a sign of -1, takes it off.
func (h *head) count(sign int64, kind byte, s slot) {
	if s.entry == nil {
		return
	}
	h.Rows += sign
	h.RowBytes += sign * int64(s.size)
	switch kind {
	case kindCheckpoint:
		h.Checkpoints += sign
	case kindEntry:
		h.Entries += sign
		h.FileBytes += sign * s.entry.Size
		h.Holes += sign * s.entry.Holes
		if s.entry.Type() == posix.TypeDir {
			h.Dirs += sign
		}
	}
}

// rowsOf returns the number of rows of one kind.
func (h *head) rowsOf(kind byte) int64 {
	switch kind {
	case kindSubdir:
		return h.Dirs
	case kindEntry:
		return h.Entries
	case kindCheckpoint:
		return h.Checkpoints
	}
	return h.Rows - h.Dirs - h.Entries - h.Checkpoints
}

// slot is an entry, or nil, and its size when sealed.
type slot struct {
	entry *Entry
	size  int
}

// directory reads and writes the buckets of one directory. It is not safe for concurrent use.
type directory struct {
	*Catalog
	id    ID
	scope string
	box   *cryptex.Box
	namer *cryptex.Namer
}

func (c *Catalog) directory(id ID) *directory {
	scope := dirPrefix + id.String()
	return &directory{c, id, scope, c.ring.Box(scope), c.Namer(id)}
}

// bucket is one reading of a head.
type bucket struct {
	prefix string
	head   head
	stored []byte
}

func (d *directory) partition(prefix string) string { return d.scope + "/" + prefix }

// headPlace returns what a head's seal is bound to, which includes the bucket's prefix. Other rows are bound to their directory
// but not to their bucket, so that a split can copy them.
func headPlace(prefix string) []byte { return slices.Concat(headKey, []byte(prefix)) }

func (d *directory) headRow(prefix string, h head) store.Row {
	h.Indexed = d.id == RootID && prefix == "" && d.Indexed()
	return store.Row{Key: headKey, Value: encoding.Seal(d.box, headPlace(prefix), &h)}
}

// newBucket returns the batch that makes a bucket, unless it exists.
func (d *directory) newBucket(prefix string, h head, rows []store.Row) store.Batch {
	return store.Batch{Partition: d.partition(prefix), If: []store.Row{{Key: headKey}}, Set: append(rows, d.headRow(prefix, h))}
}

// update returns the batch that changes a bucket, unless anything else has changed it since b was read.
func (d *directory) update(b bucket, h head, rows []store.Row) store.Batch {
	return store.Batch{
		Partition: d.partition(b.prefix),
		If:        []store.Row{{Key: headKey, Value: b.stored}},
		Set:       append(rows, d.headRow(b.prefix, h)),
	}
}

// rewrite returns the batch that stores a head as it is, and so makes any write fail that is conditional on it. The head keeps its
// key, since this process's own may have been retired.
func (d *directory) rewrite(b bucket) store.Batch {
	same := *d
	if key := cryptex.SealedWith(b.stored); key != d.ring.Current() {
		same.box = d.ring.WithCurrent(key).Box(d.scope)
	}
	return same.update(b, b.head, nil)
}

// get reads a bucket's head and the given keys in one atomic call. There must be fewer than store.MaxRows keys. If the head is
// damaged, the bucket that comes with the error still has its stored bytes.
func (d *directory) get(ctx context.Context, prefix string, keys ...[]byte) (bucket, [][]byte, error) {
	values, err := d.table.Get(ctx, d.partition(prefix), append([][]byte{headKey}, keys...)...)
	if err != nil {
		return bucket{}, nil, err
	}
	if values[0] == nil && prefix != "" && d.isEmptied(ctx) {
		return bucket{prefix: prefix, head: head{State: closed}}, make([][]byte, len(keys)), nil
	}
	// A head is made before anything points at it, so any other that is missing is damage, and never an empty directory.
	h, err := encoding.Unseal[head](d.box, headPlace(prefix), values[0])
	if err != nil {
		return bucket{prefix: prefix, stored: values[0]}, nil, encoding.WithRepairHint("directory "+d.partition(prefix), d.AsDamage(ctx, values[0], err))
	}
	if h.Indexed {
		h.Indexed = false
		d.NoteIndexed()
	}
	return bucket{prefix, *h, values[0]}, values[1:], nil
}

// isEmptied reports whether the directory has been destroyed. The buckets below its first are then being removed, under any reader
// that is still in them.
func (d *directory) isEmptied(ctx context.Context) bool {
	top, _, err := d.get(ctx, "")
	return err == nil && top.head.Emptied != 0
}

func (d *directory) open(row store.Row) (slot, error) {
	if row.Value == nil {
		return slot{}, nil
	}
	e, err := encoding.Unseal[Entry](d.box, row.Key, row.Value)
	return slot{e, len(row.Value)}, err
}

// nameRows is what a directory holds under one name.
type nameRows struct {
	hash              nameHash
	entry, checkpoint slot
}

// leaf is a bucket that has not split, with the names that were looked up in it.
type leaf struct {
	bucket
	names []*nameRows
}

// leaves calls visit for each bucket at or below prefix that has not split.
func (d *directory) leaves(ctx context.Context, prefix string, visit func(bucket) error) error {
	b, _, err := d.get(ctx, prefix)
	if err != nil {
		return err
	} else if b.head.State != split {
		return visit(b)
	}
	for _, digit := range hexDigits {
		if err := d.leaves(ctx, prefix+string(digit), visit); err != nil {
			return err
		}
	}
	return nil
}

// find reads the rows of the given names from the leaves at or below prefix. The rows are no older than the heads that it returns.
func (d *directory) find(ctx context.Context, prefix string, names []*nameRows) ([]leaf, error) {
	first, moved, err := d.fill(ctx, prefix, names, kindEntry)
	if err == nil && !moved && first.head.Checkpoints > 0 {
		_, moved, err = d.fill(ctx, prefix, names, kindCheckpoint)
	}
	if err != nil || !moved {
		return []leaf{{first, names}}, err
	}
	var groups [len(hexDigits)][]*nameRows
	for _, n := range names {
		digit := n.hash.digit(len(prefix))
		groups[digit] = append(groups[digit], n)
	}
	var leaves []leaf
	for digit, group := range groups {
		if len(group) > 0 {
			below, err := d.find(ctx, prefix+hexDigits[digit:digit+1], group)
			if err != nil {
				return nil, err
			}
			leaves = append(leaves, below...)
		}
	}
	return leaves, nil
}

// fill reads one kind of row for each name. It returns the first head that it saw, and whether the bucket has split.
func (d *directory) fill(ctx context.Context, prefix string, names []*nameRows, kind byte) (first bucket, moved bool, err error) {
	if kind == kindEntry {
		for _, n := range names {
			*n = nameRows{hash: n.hash}
		}
	}
	for chunk := range slices.Chunk(names, store.MaxRows-1) {
		keys := make([][]byte, len(chunk))
		for i, n := range chunk {
			keys[i] = n.hash.key(kind)
		}
		b, values, err := d.get(ctx, prefix, keys...)
		if first.stored == nil {
			first = b
		}
		if err != nil || b.head.State == split || b.head.Rows == 0 {
			return first, b.head.State == split, err
		}
		for i, n := range chunk {
			into := &n.entry
			if kind == kindCheckpoint {
				into = &n.checkpoint
			}
			if *into, err = d.open(store.Row{Key: keys[i], Value: values[i]}); err != nil {
				return first, false, d.AsDamage(ctx, values[i], err)
			}
		}
	}
	return first, false, nil
}

// kindOf returns the kind of the row that holds e.
func kindOf(e *Entry) byte {
	switch {
	case e.Progress != nil:
		return kindCheckpoint
	case e.Trashed != 0:
		return kindTrash
	}
	return kindEntry
}
