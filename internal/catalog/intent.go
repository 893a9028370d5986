package catalog

import (
	"context"
	"crypto/sha256"
	"errors"
	"slices"
	"time"

	"nlda/internal/base/fault"
	"nlda/internal/base/parallel"
	"nlda/internal/catalog/backrefs"
	"nlda/internal/catalog/encoding"
	"nlda/internal/catalog/index"
	"nlda/internal/catalog/rollup"
	"nlda/internal/store"
	"nlda/stripe"
)

// In format 2, a write to a directory is preceded by an intent, which says what the index has to learn from it. After the write, the
// writer settles the intent: it carries the totals up, queues the work for gc and for the next snapshot, and removes the intent. If the
// writer fails, whoever next needs the index does that, once it has made sure that the write can no longer land.
const intentPartition = "intents"

// intent is what some writes to directories may change.
type intent struct {
	// Time is when it was made, in Unix seconds. It only tells whose intents are worth settling.
	Time int64 `cbor:"1,keyasint"`
	// Heads are the heads that the writes are conditional on.
	Heads []seenHead `cbor:"2,keyasint,omitempty"`
	// Renamed are the names whose entry or trash changes.
	Renamed  []index.Name    `cbor:"3,keyasint,omitempty"`
	Released []index.Release `cbor:"4,keyasint,omitempty"`
	Totals   rollup.Changes  `cbor:"5,keyasint"`

	key []byte
}

func (*intent) Validate() error { return nil }

// seenHead is one state of a bucket's head.
type seenHead struct {
	_      struct{} `cbor:",toarray"`
	Dir    ID
	Prefix string
	Sum    [16]byte
}

func sumOfHead(stored []byte) [16]byte {
	sum := sha256.Sum256(stored)
	return [16]byte(sum[:])
}

// announcer makes the index ready for some writes: it stores their intents, adds their back-references, and checks their stripes.
type announcer struct {
	*Catalog
	heads   []seenHead
	filling intent
	stored  []*intent
	refs    backrefs.Additions
	// needed has the name of an entry for each stripe among refs that must be live.
	needed map[stripe.ID]string
}

// prepare must be called for writes to directories after their heads have been read, and before they are applied. It returns the intents
// that the caller has to settle.
//
// It makes sure that every stripe that an entry needs is live, after it has added the entry's name to the stripe's back-references.
// The write is conditional on the head. So gc can condemn a stripe, read its back-references, rewrite those heads, and then look for
// entries that point at the stripe, without missing one. In format 1 it rewrites all heads.
func (c *Catalog) prepare(ctx context.Context, writers ...*bucketWriter) ([]*intent, error) {
	a := &announcer{Catalog: c, needed: map[stripe.ID]string{}}
	indexed := c.Indexed()
	for _, w := range writers {
		a.heads = append(a.heads, seenHead{Dir: w.id, Prefix: w.was.prefix, Sum: sumOfHead(w.was.stored)})
	}
	for _, w := range writers {
		for _, n := range w.changed {
			if err := a.addName(ctx, w.id, n, indexed); err != nil {
				return a.stored, err
			}
		}
		if indexed && w.id != SystemID && w.head.totals() != w.was.head.totals() {
			a.filling.Totals.Counted = append(a.filling.Totals.Counted, w.id)
		}
	}
	err := a.flushRefs(ctx, indexed)
	if err == nil && indexed {
		err = a.flushIntent(ctx)
	}
	return a.stored, err
}

// sameData reports whether two entries point at the same stripes.
func sameData(a, b *Entry) bool {
	return a.Origin == b.Origin && a.List == b.List && a.Pieces == b.Pieces && (a.Piece == nil) == (b.Piece == nil) &&
		(a.Piece == nil || a.Piece.Stripe == b.Piece.Stripe)
}

// shared returns how many pieces at the start of e's list one of others has too, and whether one has all of its data.
func shared(e *Entry, others []*Entry) (pieces int64, all bool) {
	for _, o := range others {
		if all = all || sameData(e, o) && e.Version == o.Version; o.List == e.List {
			pieces = max(pieces, min(o.Pieces, e.Pieces))
		}
	}
	return pieces, all
}

func (a *announcer) addName(ctx context.Context, dir ID, n *nameChange, indexed bool) error {
	name := index.Name{Dir: dir, Hash: n.hash}
	for _, e := range n.added {
		held, all := shared(e, n.removed)
		if all || !indexed && !n.mustBeLive {
			continue
		}
		err := a.eachUse(ctx, e, held, func(u use) error {
			if a.refs.Add(u.stripe, name, u.piece); n.mustBeLive {
				a.needed[u.stripe] = e.Name
			}
			if a.refs.Full() {
				return a.flushRefs(ctx, indexed)
			}
			return nil
		})
		switch {
		case n.mustBeLive && errors.Is(err, encoding.ErrMissing): // gc removes the pieces of the stripes that it has freed
			return fault.Errorf(fault.Unavailable, "a piece of %q was withdrawn before it was committed", e.Name)
		case !n.mustBeLive && errors.Is(err, fault.Lost): // the entry must not be lost too, but some of its stripes stay unknown
			_, err = a.index.Distrust(ctx)
		}
		if err != nil {
			return err
		}
	}
	if !indexed {
		return nil
	}
	a.noteName(name, n)
	for _, e := range n.removed {
		held, all := shared(e, n.added)
		if all {
			continue
		}
		err := a.eachUse(ctx, e, held, func(u use) error {
			a.filling.Released = append(a.filling.Released, index.Release{Stripe: u.stripe, Bytes: u.bytes})
			if len(a.filling.Released) < 4*index.MaxListed {
				return nil
			}
			return a.flushIntent(ctx)
		})
		if encoding.UnlessUnreadable(err) != nil { // otherwise the entry is damaged, or another process has got there first
			return err
		}
	}
	return nil
}

// noteName adds to the intent what a snapshot and the totals have to learn of a name.
func (a *announcer) noteName(name index.Name, n *nameChange) {
	if name.Dir == SystemID {
		return
	}
	all := slices.Concat(n.removed, n.added)
	if slices.ContainsFunc(all, func(e *Entry) bool { return e.Progress == nil }) {
		a.filling.Renamed = append(a.filling.Renamed, name)
	}
	inTree := func(entries []*Entry) (dir ID, terms Terms) {
		for _, e := range entries {
			if e.IsDir() && e.Trashed == 0 {
				dir, terms = e.Dir, e.Terms
			}
		}
		return dir, terms
	}
	was, wasTerms := inTree(n.removed)
	if is, terms := inTree(n.added); is != was || terms != wasTerms {
		a.filling.Totals.Links = append(a.filling.Totals.Links, name)
	}
	for _, e := range n.added {
		if e.IsDir() && !slices.ContainsFunc(n.removed, e.Is) {
			a.filling.Totals.Arrivals = append(a.filling.Totals.Arrivals, rollup.Arrival{Dir: e.Dir, Name: name})
		}
	}
}

func (a *announcer) flushIntent(ctx context.Context) error {
	in, key := new(a.filling), NewID()
	in.Time, in.Heads, in.key, a.filling = time.Now().Unix(), a.heads, key[:], intent{}
	a.stored = append(a.stored, in)
	_, err := a.apply(ctx, store.Batch{Partition: intentPartition, Set: []store.Row{a.index.Seal(intentPartition, in.key, in)}})
	return err
}

func (a *announcer) flushRefs(ctx context.Context, indexed bool) error {
	rows := a.refs.Rows()
	defer func() { a.refs, a.needed = backrefs.Additions{}, map[stripe.ID]string{} }()
	checkLive := func(id stripe.ID) error {
		name, needed := a.needed[id]
		if !needed {
			return nil
		}
		live, err := a.Revive(ctx, id)
		if err == nil && !live {
			return fault.Errorf(fault.Unavailable, "stripe %s was withdrawn before %q was committed", id, name)
		}
		return err
	}
	if !indexed {
		return parallel.Try(len(rows), readAhead, func(i int) error { return checkLive(rows[i].Stripe) })
	}
	return a.backrefs.Add(ctx, rows, func(added *backrefs.Row, found bool) (err error) {
		if !found {
			if err = a.Adopt(ctx, added.Stripe); err == nil {
				err = a.backrefs.Add(ctx, []*backrefs.Row{added}, func(*backrefs.Row, bool) error { return nil })
			}
		}
		if err != nil {
			return err
		}
		return checkLive(added.Stripe)
	})
}

// use is one need that an entry has of a stripe: for its recovery record, or for a piece.
type use struct {
	stripe stripe.ID
	// bytes is about the room that it takes in a stripe, and data the part of that which is file data.
	bytes, data int64
	// piece is zero unless it is for a piece in a list.
	piece backrefs.Piece
}

func useOf(p *Piece) use {
	data := int64(p.Length())
	return use{stripe: p.Stripe, data: data, bytes: 1 + data + int64(len(p.Extents))*ExtentBound}
}

// eachUse calls visit for each use of an entry, except for the first skip pieces of its list.
func (c *Catalog) eachUse(ctx context.Context, e *Entry, skip int64, visit func(use) error) error {
	const typicalRecord = 160
	if err := visit(use{stripe: e.Origin, bytes: int64(typicalRecord + len(e.Name) + len(e.Target) + e.XattrSize())}); err != nil {
		return err
	}
	for piece, err := range c.PiecesFrom(ctx, e, skip) {
		if err != nil {
			return err
		}
		u := useOf(piece)
		if e.Piece == nil {
			u.piece = backrefs.Piece{List: e.List, Index: skip}
		}
		skip++
		if err := visit(u); err != nil {
			return err
		}
	}
	return nil
}
