package catalog

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"

	"nlda/internal/base/parallel"
	"nlda/internal/catalog/backrefs"
	"nlda/internal/catalog/encoding"
	"nlda/internal/catalog/index"
	"nlda/internal/store"
	"nlda/stripe"
)

// Finding is what Examine has found out about one stripe.
type Finding struct {
	Stripe stripe.ID
	Use    backrefs.Use
	// Data is the part of its bytes that is file data.
	Data int64
	// System says that the system directory needs the stripe.
	System bool
	// Unsure says that the stripe must be examined again, since what needs it is being destroyed or has just changed.
	Unsure bool
	// Items are the entries, checkpoints and trash that need it.
	Items []Item

	row   *backrefs.Row
	found map[index.Name]bool
	// mayBeLost says that a name has nothing in a bucket whose rows could not be counted.
	mayBeLost bool
}

// IsUnneeded reports whether nothing needs the stripe.
func (f *Finding) IsUnneeded() bool { return f.Use.Items == 0 && !f.mayBeLost }

// Examine finds out what needs each of some stripes, from the names in their back-references. It skips the stripes that are not in
// use. The index must be ready.
//
// With strict, it first makes any commit fail that has checked one of the stripes already. So if a stripe was condemned before the call,
// is unneeded, and is still condemned in the same era of the index, then nothing points at it and nothing ever will.
func (c *Catalog) Examine(ctx context.Context, ids []stripe.ID, strict bool, visit func(*Finding) error) error {
	if strict {
		if _, err := c.FinishMove(ctx); err != nil {
			return err
		}
	}
	e := &examiner{Catalog: c, strict: strict, visit: visit}
	for some := range slices.Chunk(ids, index.AtOnce) {
		rows := make([]*backrefs.Row, len(some))
		if err := parallel.Try(len(some), len(some), func(i int) (err error) {
			rows[i], err = c.refsOf(ctx, some[i])
			return err
		}); err != nil {
			return err
		}
		for _, row := range rows {
			if row != nil {
				e.findings, e.names = append(e.findings, &Finding{Stripe: row.Stripe, row: row, found: map[index.Name]bool{}}), e.names+len(row.Refs)
			}
			if e.names < 4*index.MaxListed {
				continue
			} else if err := e.flush(ctx); err != nil {
				return err
			}
		}
	}
	return e.flush(ctx)
}

// refsOf returns a stripe's back-references. They are nil only if it is not in use.
func (c *Catalog) refsOf(ctx context.Context, id stripe.ID) (*backrefs.Row, error) {
	row, err := c.backrefs.Read(ctx, id)
	if row != nil || err != nil {
		return row, err
	}
	if s, err := c.Stripe(ctx, id); errors.Is(err, ErrNoStripe) || err == nil && (!s.Holds() || !s.Indexed) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	if row, err = c.backrefs.Read(ctx, id); row == nil && err == nil { // it may have just been indexed, or freed
		if s, err := c.Stripe(ctx, id); err != nil || !s.Holds() {
			return nil, encoding.UnlessUnreadable(err)
		}
		return nil, index.Damage("stripe %s has no back-references", id)
	}
	return row, err
}

// piecesForScan is about how many pieces can be read in a row in the time of a look-up.
const piecesForScan = 16

// examiner examines stripes in groups, so that a directory or a piece list is read once for each group.
type examiner struct {
	*Catalog
	strict bool
	visit  func(*Finding) error

	mu       sync.Mutex
	findings []*Finding
	names    int
	byStripe map[stripe.ID]*Finding
}

func (e *examiner) flush(ctx context.Context) error {
	byDir := map[ID]map[[16]byte][]*Finding{}
	e.byStripe = map[stripe.ID]*Finding{}
	for _, f := range e.findings {
		e.byStripe[f.Stripe] = f
		for _, ref := range f.row.Refs {
			if byDir[ref.Dir] == nil {
				byDir[ref.Dir] = map[[16]byte][]*Finding{}
			}
			byDir[ref.Dir][ref.Hash] = append(byDir[ref.Dir][ref.Hash], f)
		}
	}
	dirs := slices.Collect(maps.Keys(byDir))
	err := parallel.Try(len(dirs), index.AtOnce, func(i int) error { return e.readDir(ctx, e.directory(dirs[i]), byDir[dirs[i]]) })
	if err == nil {
		err = e.save(ctx)
	}
	for i := 0; err == nil && i < len(e.findings); i++ {
		err = e.visit(e.findings[i])
	}
	e.findings, e.names = nil, 0
	return err
}

// readDir adds what a directory has under some names to the findings. asking has the findings that list each name.
func (e *examiner) readDir(ctx context.Context, d *directory, asking map[[16]byte][]*Finding) error {
	hashes := slices.Collect(maps.Keys(asking))
	if e.strict {
		if err := d.eachBucketOf(ctx, hashes, func(b bucket) (err error) {
			if b.head.State == open {
				_, err = d.apply(ctx, d.rewrite(b))
			}
			return err
		}); err != nil {
			return err
		}
	}
	found, doomed, err := d.byHash(ctx, hashes, true)
	if err != nil {
		return err
	}
	var missed [][16]byte
	for _, hash := range hashes {
		name := index.Name{Dir: d.id, Hash: hash}
		for _, entry := range found[hash] {
			it := Item{Dir: d.id, Entry: entry}
			err := e.eachUseOf(ctx, entry, asking[hash], func(u use) error { e.add(it, name, u, doomed); return nil })
			if e.HasLeft(ctx, it, err) { // if it has moved or been repacked, its stripes were made live again
				e.doubt(asking[hash], false)
			} else if err != nil {
				return fmt.Errorf("%s: %w", entry.Name, err)
			}
		}
		if e.isMissed(name, asking[hash]) {
			missed = append(missed, hash)
		}
	}
	// A look-up cannot tell a name that has gone from one whose row is lost, but a count of the bucket's rows can.
	certain, err := d.CheckUnderNames(ctx, d.id, missed)
	for i := 0; !certain && i < len(missed); i++ {
		e.doubt(asking[missed[i]], true)
	}
	return err
}

// eachUseOf is like eachUse, but may leave out the pieces that are not in the stripes of some findings. Otherwise a file of thousands of
// stripes would have its list read for each group that has one of them.
func (e *examiner) eachUseOf(ctx context.Context, entry *Entry, findings []*Finding, visit func(use) error) error {
	var wanted []backrefs.Piece
	for _, f := range findings {
		wanted = append(wanted, f.row.PiecesOf(entry.List)...)
	}
	var skip int64
	if entry.Pieces > piecesForScan*int64(len(wanted)) {
		skip = entry.Pieces
		for _, p := range wanted {
			for piece, err := range e.PiecesBetween(ctx, entry, p.Index, p.Index+1) {
				if err == nil {
					err = visit(useOf(piece))
				}
				if err != nil {
					return err
				}
			}
		}
	}
	return e.eachUse(ctx, entry, skip, visit)
}

func (e *examiner) add(it Item, name index.Name, u use, doomed bool) {
	e.mu.Lock()
	defer e.mu.Unlock()
	f := e.byStripe[u.stripe]
	if f == nil {
		return
	}
	f.Use.Items, f.Use.Bytes, f.Data, f.found[name] = f.Use.Items+1, f.Use.Bytes+u.bytes, f.Data+u.data, true
	f.System, f.Unsure = f.System || it.Dir == SystemID, f.Unsure || doomed
	if n := len(f.Items); n == 0 || f.Items[n-1] != it {
		f.Items = append(f.Items, it)
	}
}

func (e *examiner) doubt(findings []*Finding, mayBeLost bool) {
	e.mu.Lock()
	defer e.mu.Unlock()
	for _, f := range findings {
		f.Unsure, f.mayBeLost = true, f.mayBeLost || mayBeLost
	}
}

// isMissed reports whether any of some stripes has found no item under a name.
func (e *examiner) isMissed(name index.Name, findings []*Finding) bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	return slices.ContainsFunc(findings, func(f *Finding) bool { return !f.found[name] })
}

// save stores what has been found. After a strict reading it removes the names that have nothing, unless a writer has changed the
// row since before the heads were rewritten.
func (e *examiner) save(ctx context.Context) error {
	batches := make([]store.Batch, len(e.findings))
	for i, f := range e.findings {
		if e.strict && !f.mayBeLost {
			f.row.Refs = slices.DeleteFunc(f.row.Refs, func(name index.Name) bool { return !f.found[name] })
		}
		f.row.Examined, f.row.Left = f.Use.Items, f.Use
		batches[i] = e.backrefs.Batch(f.row)
	}
	applied, err := e.rowStore().ApplyEach(ctx, batches)
	for i := range applied {
		e.findings[i].Unsure = e.findings[i].Unsure || !applied[i]
	}
	return err
}

// eachBucketOf calls visit for each bucket that would have any of some names, unless the directory has been destroyed.
func (d *directory) eachBucketOf(ctx context.Context, hashes [][16]byte, visit func(bucket) error) error {
	var walk func(prefix string, hashes [][16]byte) error
	walk = func(prefix string, hashes [][16]byte) error {
		if len(hashes) == 0 {
			return nil
		}
		b, _, err := d.get(ctx, prefix)
		if errors.Is(err, encoding.ErrMissing) && d.isGone(ctx) {
			return nil
		} else if err != nil {
			return err
		} else if b.head.State != split {
			return visit(b)
		}
		var groups [len(hexDigits)][][16]byte
		for _, hash := range hashes {
			digit := nameHash(hash).digit(len(prefix))
			groups[digit] = append(groups[digit], hash)
		}
		for digit, group := range groups {
			if err := walk(prefix+hexDigits[digit:digit+1], group); err != nil {
				return err
			}
		}
		return nil
	}
	return walk("", hashes)
}

// Release takes what entries have released off a stripe's back-references. It returns how much is still needed at least, and how many
// items gc found when it last examined the stripe.
func (c *Catalog) Release(ctx context.Context, id stripe.ID, released backrefs.Use) (left backrefs.Use, examined int64, err error) {
	row, err := c.backrefs.Update(ctx, id, func(row *backrefs.Row) {
		row.Left.Items, row.Left.Bytes = row.Left.Items-released.Items, row.Left.Bytes-released.Bytes
	})
	if row == nil {
		return left, 0, err
	}
	return row.Left, row.Examined, err
}

// AbandonStripe removes the record of a stripe that never became live, or is dead. In format 2 it first removes the stripe's
// back-references, and the rows of piece lists that point at it.
func (c *Catalog) AbandonStripe(ctx context.Context, s *Stripe) error {
	if s.Indexed && !s.Holds() {
		row, err := c.backrefs.Read(ctx, s.ID)
		if errors.Is(err, index.ErrDamaged) {
			err = nil
		}
		for i := 0; err == nil && row != nil && i < len(row.Pieces); i++ {
			err = c.DropPiece(ctx, row.Pieces[i].List, row.Pieces[i].Index, s.ID)
		}
		if err == nil {
			err = c.backrefs.Remove(ctx, s.ID)
		}
		if err != nil {
			return err
		}
	}
	return c.stripeTable.AbandonStripe(ctx, s)
}
