package catalog

import (
	"bytes"
	"context"
	"errors"
	"slices"

	"nlda/internal/base/fault"
	"nlda/internal/catalog/encoding"
	"nlda/internal/catalog/rowstore"
	"nlda/internal/store"
)

// MendDirectory makes each head of a directory agree with its rows, and removes the rows that cannot be read. A subdirectory's
// entry is stored twice, and is mended from its other copy. Anything else that is damaged or missing is noted as pending, and a
// listing gives ErrShort until Settle is called. It returns how many buckets it has changed, or ErrBare.
func (c *Catalog) MendDirectory(ctx context.Context, id ID) (int64, error) {
	return c.directory(id).mend(ctx, "", mendRows)
}

// ErrBare means that a directory has nothing but a damaged head, and has been left so. That may be the last head of a destroyed
// directory, where an open one would let a late writer store files that no path leads to. If an entry points at the directory, call
// RemakeDirectory, and otherwise DropBareHead.
var ErrBare = errors.New("the directory has nothing but a damaged head")

// DropBareHead removes the head of a directory for which MendDirectory has returned ErrBare, unless it has been mended since.
func (c *Catalog) DropBareHead(ctx context.Context, id ID) (int64, error) {
	m, err := c.directory(id).examine(ctx, "")
	if err != nil || !m.isBare() {
		return 0, err
	}
	return 1, c.SetAside(ctx, Row{m.partition(""), headKey, m.was.stored})
}

// RemakeDirectory is MendDirectory for a directory that an entry points at. If it has no rows at all, they are noted as missing.
func (c *Catalog) RemakeDirectory(ctx context.Context, id ID) (int64, error) {
	return c.directory(id).mend(ctx, "", mendOrRemake)
}

type mendMode uint8

const (
	// mendRows leaves a directory alone if nothing is left of it, since gc may just have removed its last head.
	mendRows mendMode = iota
	mendOrRemake
	// settling accepts that missing rows are gone for good, and so makes the heads count only the rows that exist.
	settling
)

// mend mends the buckets at and below prefix.
func (d *directory) mend(ctx context.Context, prefix string, mode mendMode) (mended int64, err error) {
	var state bucketState
	for try, done := 0, false; !done; try++ {
		if try == rowstore.MaxTries {
			return mended, fault.Errorf(fault.Unavailable, "other processes kept changing a directory through %d tries", rowstore.MaxTries)
		}
		m, err := d.examine(ctx, prefix)
		if err != nil {
			return mended, err
		}
		if mode == mendRows && prefix == "" && m.was.stored == nil && d.vanished(ctx) {
			return mended, nil
		} else if mode == mendRows && m.isBare() {
			return mended, ErrBare
		}
		if mode == settling {
			m.pending = slices.DeleteFunc(m.pending, func(r Row) bool { return r.Key == nil })
		}
		if len(m.pending) > 0 { // count one row too many, so that listings give ErrShort until this is settled
			m.head.Rows, m.head.Entries = m.head.Rows+1, m.head.Entries+1
		}
		state, done = m.head.State, m.sound()
		if !done {
			if done, err = m.apply(ctx); err != nil {
				return mended, err
			} else if done {
				mended++
			}
		}
	}
	for i := 0; i < len(hexDigits) && (state == split || state == frozen); i++ {
		child := prefix + hexDigits[i:i+1]
		if state == frozen { // the split may not have made this child yet
			if made, err := d.table.Get(ctx, d.partition(child), headKey); err != nil || made[0] == nil {
				return mended, err
			}
		}
		below, err := d.mend(ctx, child, mode)
		mended += below
		if err != nil {
			return mended, err
		}
	}
	return mended, nil
}

// bucketMend has the changes that one bucket needs.
type bucketMend struct {
	*directory
	was      bucket
	headless bool        // its head is damaged or missing
	head     head        // as it should be
	set      []store.Row // the rows to change
	pending  []Row
}

func (m *bucketMend) sound() bool {
	return !m.headless && len(m.set)+len(m.pending) == 0 && m.head == m.was.head
}

func (m *bucketMend) isBare() bool {
	return m.headless && m.was.prefix == "" && m.was.stored != nil && m.head == head{} && len(m.set) == 0
}

func (d *directory) examine(ctx context.Context, prefix string) (m *bucketMend, err error) {
	m = &bucketMend{directory: d}
	m.was, _, err = d.get(ctx, prefix)
	m.headless = encoding.IsUnreadable(err)
	if m.headless {
		if err := d.CheckIsDamage(ctx, m.was.stored, err); err != nil {
			return nil, err
		}
		m.head.State, err = d.guessState(ctx, prefix)
	} else {
		m.head = head{State: m.was.head.State, Step: m.was.head.Step, Refused: m.was.head.Refused, Emptied: m.was.head.Emptied}
	}
	if err != nil {
		return nil, err
	}
	// The rows of a bucket that is split or emptied are only waiting to be cleared.
	rowsCount := m.head.State != split && m.head.Emptied == 0
	bad, dirs := map[string][]byte{}, map[string]*Entry{}
	for row, err := range store.Rows(ctx, d.table, d.partition(prefix), nil, nil) {
		if err != nil {
			return nil, err
		} else if bytes.Equal(row.Key, headKey) {
			continue
		}
		switch s, err := d.open(row); {
		case encoding.IsUnreadable(err):
			if err := d.CheckIsDamage(ctx, row.Value, err); err != nil {
				return nil, err
			}
			bad[string(row.Key)] = row.Value
		case err != nil:
			return nil, err
		case rowsCount:
			m.head.count(1, row.Key[0], s)
			if s.entry.IsDir() && row.Key[0] != kindTrash {
				dirs[string(row.Key)] = s.entry
			}
		}
	}
	for key, e := range dirs {
		twin := slices.Concat([]byte{kindEntry + kindSubdir - key[0]}, []byte(key[1:]))
		if dirs[string(twin)] == nil {
			row := store.Row{Key: twin, Value: encoding.Seal(d.box, twin, e)}
			m.head.count(1, twin[0], slot{e, len(row.Value)})
			m.set = append(m.set, row)
			delete(bad, string(twin))
		}
	}
	for key, value := range bad {
		m.set = append(m.set, store.Row{Key: []byte(key)})
		// A lost checkpoint is not noted as pending, because its put only has to start again.
		if rowsCount && key[0] != kindCheckpoint {
			m.pending = append(m.pending, Row{d.partition(prefix), []byte(key), value})
		}
	}
	if m.was.stored == nil || !m.headless && m.head.Rows+int64(len(bad)) < m.was.head.Rows {
		missing := Row{Partition: d.partition(prefix)}
		if !m.headless && m.head.Entries == m.was.head.Entries {
			missing.Value = []byte{kindTrash}
		}
		m.pending = append(m.pending, missing)
	}
	return m, nil
}

// apply writes the changes, unless the bucket has changed since it was examined. It reports whether it has written them.
func (m *bucketMend) apply(ctx context.Context) (bool, error) {
	// If the bucket changed while it was read, the differences that were found may not be real.
	if now, _, err := m.get(ctx, m.was.prefix); encoding.UnlessUnreadable(err) != nil || !bytes.Equal(now.stored, m.was.stored) {
		return false, encoding.UnlessUnreadable(err)
	}
	if m.headless { // the new head must keep a paused process from repeating a step of an old move
		moves, err := m.FinishMove(ctx)
		if err != nil {
			return false, err
		}
		m.head.Step = (moves.Count()+1)*uint64(stageCount) - 1
		// The lost head may also have been the only record of the last move's outcome.
		if from, to := moves.Last(); m.scope == dirPrefix+from.Dir.String() || m.scope == dirPrefix+to.Dir.String() {
			m.pending = append(m.pending, Row{Partition: rowstore.ArchivePartition})
		}
	}
	for _, r := range m.pending {
		if err := m.NotePending(ctx, r); err != nil {
			return false, err
		}
	}
	return m.directory.apply(ctx, m.update(m.was, m.head, m.set))
}

// DirState says whether a directory has been made, and whether it has been or is being destroyed.
func (c *Catalog) DirState(ctx context.Context, id ID) (made, destroyed bool, err error) {
	b, _, err := c.directory(id).get(ctx, "")
	if encoding.IsUnreadable(err) {
		return false, false, c.CheckIsDamage(ctx, b.stored, err)
	}
	return err == nil, b.head.State == closed, err
}
