package catalog

import (
	"bytes"
	"context"
	"slices"

	"nlda/internal/base/fault"
	"nlda/internal/store"
)

// MendDirectory makes each head of a directory agree with its rows, and takes out the rows that cannot be read. A directory's entry
// is stored twice, and is mended from its other copy. All else that is damaged or missing it notes as pending, and a listing
// gives ErrShort until that is settled. It returns
// how many buckets it has changed.
func (c *Catalog) MendDirectory(ctx context.Context, id ID) (int64, error) {
	return c.directory(id).mend(ctx, "", false)
}

// mend with settling takes the rows that are there for all that there should be.
func (d *directory) mend(ctx context.Context, prefix string, settling bool) (mended int64, err error) {
	var state bucketState
	for try, settled := 0, false; !settled; try++ {
		if try == maxTries {
			return mended, fault.Errorf(fault.Unavailable, "other processes kept changing a directory through %d tries", maxTries)
		}
		m, err := d.examine(ctx, prefix)
		if err != nil {
			return mended, err
		}
		if settling {
			m.pending = slices.DeleteFunc(m.pending, func(r Row) bool { return r.Key == nil })
		}
		if len(m.pending) > 0 { // until then, a listing must not pass for whole
			m.head.Rows, m.head.Entries = m.head.Rows+1, m.head.Entries+1
		}
		if state, settled = m.head.State, m.sound(); !settled {
			if settled, err = m.apply(ctx); err != nil {
				return mended, err
			} else if settled {
				mended++
			}
		}
	}
	for i := 0; i < len(hexDigits) && (state == split || state == frozen); i++ {
		child := prefix + hexDigits[i:i+1]
		if state == frozen { // the split may not have come to it yet
			if made, err := d.table.Get(ctx, d.partition(child), headKey); err != nil || made[0] == nil {
				return mended, err
			}
		}
		below, err := d.mend(ctx, child, settling)
		if mended += below; err != nil {
			return mended, err
		}
	}
	return mended, nil
}

// mending is what is wrong with one bucket.
type mending struct {
	*directory
	was      bucket
	headless bool        // its head is damaged or missing
	head     head        // as it should be
	set      []store.Row // the rows to change
	pending  []Row
}

func (m *mending) sound() bool {
	return !m.headless && len(m.set)+len(m.pending) == 0 && m.head == m.was.head
}

func (d *directory) examine(ctx context.Context, prefix string) (m *mending, err error) {
	m = &mending{directory: d}
	m.was, _, err = d.get(ctx, prefix)
	if m.headless = unreadable(err); m.headless {
		m.head.State, err = d.guessState(ctx, prefix)
	} else {
		m.head = head{State: m.was.head.State, Step: m.was.head.Step, Refused: m.was.head.Refused, Emptied: m.was.head.Emptied}
	}
	if err != nil {
		return nil, err
	}
	// The rows of a bucket that is split or emptied are only waiting to be cleared.
	inCharge := m.head.State != split && m.head.Emptied == 0
	bad, dirs := map[string][]byte{}, map[string]*Entry{}
	for row, err := range store.Rows(ctx, d.table, d.partition(prefix), nil, nil) {
		if err != nil {
			return nil, err
		} else if bytes.Equal(row.Key, headKey) {
			continue
		}
		switch s, err := d.open(row); {
		case unreadable(err):
			bad[string(row.Key)] = row.Value
		case err != nil:
			return nil, err
		case inCharge:
			if m.head.count(1, row.Key[0], s); s.entry.IsDir() && row.Key[0] != kindTrash {
				dirs[string(row.Key)] = s.entry
			}
		}
	}
	for key, e := range dirs {
		twin := slices.Concat([]byte{kindEntry + kindSubdir - key[0]}, []byte(key[1:]))
		if dirs[string(twin)] == nil {
			row := store.Row{Key: twin, Value: seal(d.box, twin, e)}
			m.head.count(1, twin[0], slot{e, len(row.Value)})
			m.set = append(m.set, row)
			delete(bad, string(twin))
		}
	}
	for key, value := range bad {
		// Without its checkpoint, a put only starts again.
		if m.set = append(m.set, store.Row{Key: []byte(key)}); inCharge && key[0] != kindCheckpoint {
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

// apply reports whether the bucket was still as it was examined.
func (m *mending) apply(ctx context.Context) (bool, error) {
	// Rows that changed while they were read seem wrong, and are not.
	if now, _, err := m.get(ctx, m.was.prefix); unlessUnreadable(err) != nil || !bytes.Equal(now.stored, m.was.stored) {
		return false, unlessUnreadable(err)
	}
	if m.headless { // it must not let a process that wakes up late take a step of an old move again
		turn, err := m.FinishMove(ctx)
		if err != nil {
			return false, err
		}
		m.head.Step = (turn.Count()+1)*uint64(stages) - 1
		// The head may also have been all that knew how the last move went.
		if from, to := turn.Last(); m.scope == dirPrefix+from.Dir.String() || m.scope == dirPrefix+to.Dir.String() {
			m.pending = append(m.pending, Row{Partition: archivePartition})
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
	return err == nil, b.head.State == closed, unlessUnreadable(err)
}
