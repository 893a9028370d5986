package rebuild

import (
	"context"
	"errors"
	"fmt"
	"reflect"

	"nlda/internal/base/fault"
	"nlda/internal/catalog"
	"nlda/internal/core/inventory"
	"nlda/internal/core/report"
	"nlda/internal/host/posix"
	"nlda/internal/ops/snapshot"
	"nlda/stripe"
)

// mendNames adds the names and the pieces that the catalog lacks, and then settles the rows that were set aside.
func (m *mender) mendNames(ctx context.Context) error {
	pending, err := m.archive.Catalog().Pending(ctx)
	if err != nil {
		return err
	}
	h := newExisting(m.archive)
	defer h.close()
	h.adopted, h.order, h.holdsOffGC = m.adopted, m.rebuilder.order, len(pending.Rows) > 0
	search := false
	for _, row := range pending.Rows {
		if dir, inDir := row.Dir(); inDir {
			h.damaged = append(h.damaged, damagedRow{Row: row, dir: dir})
		} else if row.Partition == "" && row.Value != nil {
			if at := catalog.PositionOf(row.Value); h.behind == nil || at.Compare(*h.behind) < 0 {
				h.behind = &at
			}
		}
		_, isStripe := row.Stripe()
		h.merging, h.moveLost = h.merging || row.Partition == "", h.moveLost || row.IsMove()
		search = search || !isStripe
	}
	if !search {
		if search, err = m.anyEntryBroken(ctx); err != nil {
			return err
		}
	}
	if search {
		if err := m.search(ctx, h); err != nil {
			return err
		}
	}
	if h.behind != nil {
		if err := m.archive.Catalog().RelistKeys(ctx); err != nil {
			return err
		}
	}
	if err := m.archive.CheckMayWrite(); err != nil {
		return err
	}
	if err := m.archive.Catalog().Settle(ctx, pending); err != nil {
		return err
	}
	if err := m.mendIndex(ctx); err != nil || !search && len(pending.Rows) == 0 {
		return err
	}
	// The last snapshot may lack what was damaged. A failure here is only a warning, since the next gc takes a snapshot.
	if err := snapshot.Store(ctx, m.archive, snapshot.Anew); err != nil && ctx.Err() == nil {
		m.tally.Warn("", err)
	}
	return ctx.Err()
}

// anyEntryBroken reports whether some entry can be mended only by reading the ends of all stripes.
func (m *mender) anyEntryBroken(ctx context.Context) (bool, error) {
	h := newExisting(m.archive)
	defer h.close()
	if err := h.readCatalog(ctx, m.usable(ctx)); err != nil || h.toMend.Len() == 0 {
		return false, err
	}
	return true, nil
}

// usable returns a function that reports whether a stripe has a live record and at least one shard.
func (m *mender) usable(ctx context.Context) func(stripe.ID) (bool, error) {
	var last stripe.ID
	var is bool
	return func(id stripe.ID) (bool, error) {
		if id == last {
			return is, nil
		}
		record, err := m.archive.Catalog().Stripe(ctx, id)
		if err != nil && !errors.Is(err, fault.Lost) {
			return false, err
		}
		gone, goneErr := m.gone.Get(string(id[:]))
		last, is = id, err == nil && record.Holds() && gone == nil
		return is, goneErr
	}
}

// intact narrows usable to the stripes that were read with all of their shards. A newer catalog may have copied the data of any other
// to a new stripe, and have begun to delete it.
func (m *mender) intact(usable func(stripe.ID) (bool, error)) func(stripe.ID) (bool, error) {
	return func(id stripe.ID) (bool, error) {
		is, err := usable(id)
		rank, rankErr := m.rebuilder.order.of(id)
		lacks, lackErr := m.rebuilder.lackOfStripe(id)
		return is && rank.found && lacks == 0, errors.Join(err, rankErr, lackErr)
	}
}

// search runs a rebuild that adds only what the catalog lacks.
func (m *mender) search(ctx context.Context, h *existing) error {
	r := m.rebuilder
	r.existing = h
	if err := r.readStripes(ctx, m.inventory, m.force, m.checkStripe); err != nil {
		return err
	}
	for dir, err := range m.nonEmpty.Values() {
		if err == nil {
			err = h.add(filledKey(catalog.ID(dir)))
		}
		if err != nil {
			return err
		}
	}
	// The catalog is read after the stripes, so that it includes everything committed by the puts that had ended by then.
	if h.behind != nil {
		h.repacked, h.intact = r.repacked, m.intact(m.usable(ctx))
	}
	if err := h.readCatalog(ctx, m.usable(ctx)); err != nil {
		return err
	}
	if err := r.joinPieces(ctx); err != nil {
		return err
	}
	n := r.newNameWriter()
	defer n.close()
	if err := n.fromSnapshots(ctx); err != nil {
		return err
	}
	if err := n.fromRecords(ctx); err != nil {
		return err
	}
	for p, err := range h.toMend.All() {
		if err != nil {
			return err
		}
		// The entry is looked up again, since it may have gone to the trash after readCatalog saw it.
		for now, err := range m.archive.Catalog().Named(ctx, p.Dir, p.Entry.Name) {
			if err == nil && now.Is(p.Entry) && now.Origin == p.Entry.Origin {
				err = m.mendEntry(ctx, n, catalog.Item{Dir: p.Dir, Entry: now})
			}
			if err != nil {
				return err
			}
		}
	}
	for _, step := range []func(context.Context) error{n.reviveFromTrash, n.enterStrays, n.keepSnapshot} {
		if err := step(ctx); err != nil {
			return err
		}
	}
	m.summary.Files = h.entered
	if h.entered > 0 && !h.merging {
		m.tally.Warn("", fmt.Errorf("%s entered again from the shards, with the owner and mode of the last snapshot or put",
			report.Plural(h.entered, "file was", "files were")))
	}
	if err := m.nameOrphans(ctx, n); err != nil {
		return err
	}
	return n.reportLostNames(ctx)
}

// checkStripe notes whether the put that wrote a stripe may still commit. In a merge it also makes a stripe record live if the
// shards show that the stripe was finished after this catalog last saw it.
func (m *mender) checkStripe(ctx context.Context, t inventory.Trailer) error {
	r := m.rebuilder
	record, err := m.archive.Catalog().Stripe(ctx, t.Record.ID)
	// A gc that has already confirmed a condemned stripe would free it, although files may now be entered in it.
	if err == nil && record.State == catalog.Condemned {
		if _, err = m.archive.Catalog().Revive(ctx, record.ID); err == nil {
			record, err = m.archive.Catalog().Stripe(ctx, record.ID)
		}
	}
	if errors.Is(err, catalog.ErrNoStripe) { // the stripe has too few shards, or has just been freed
		return r.enterIfMerging(ctx, t)
	} else if err != nil {
		return err
	}
	hasLease, err := m.archive.Catalog().HasLease(ctx, record.Writer)
	running := hasLease
	if err == nil && hasLease && r.existing.merging {
		running, err = m.archive.Catalog().AwaitRenewal(ctx, record.Writer, m.archive.LeaseTerm())
	}
	switch {
	case err != nil || !running && record.Holds():
		return err
	case !record.Holds() && (running || !r.existing.merging):
		return errNotWanted
	case record.State == catalog.Writing:
		r.mu.Lock()
		defer r.mu.Unlock()
		return errors.Join(m.adopted.Put(string(record.ID[:]), []byte{1}), r.overwriteStripe(ctx, t.Record))
	case record.State == catalog.Dead:
		// The names of the stripe's files are gone, but the other catalog may have kept this copy of their data.
		if err := r.overwriteStripe(ctx, t.Record); err != nil {
			return err
		}
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.existing.unfinished.Put(string(record.ID[:]), []byte{1})
}

func (r *rebuilder) enterIfMerging(ctx context.Context, t inventory.Trailer) error {
	if !r.existing.merging {
		return errNotWanted
	}
	return r.enterStripe(ctx, t)
}

// mendEntry points a broken entry at the stripes that have its data now.
func (m *mender) mendEntry(ctx context.Context, n *nameWriter, it catalog.Item) error {
	old, next := it.Entry, *it.Entry
	change := func(to func(now *catalog.Entry) *catalog.Entry) error {
		edit := &catalog.Edit{Item: it, To: func(now *catalog.Entry) *catalog.Entry {
			if now.Origin != old.Origin || now.List != old.List { // gc or a put has changed the entry meanwhile
				return now
			}
			return to(now)
		}}
		err := m.archive.Catalog().Edit(ctx, edit)
		if edit.Done {
			m.summary.Rows++
		}
		return err
	}
	// An entry whose stripes only lack some shards is changed only if there is a better copy of all of its data.
	usable, err := allUsable(ctx, m.archive.Catalog(), old, m.usable(ctx))
	droppable := old.Progress != nil || it.Dir == catalog.SystemID
	if err != nil || usable && droppable {
		return err
	} else if droppable {
		// A checkpoint or a snapshot can be dropped: the put starts again, and a new snapshot is taken.
		return change(catalog.Destroy)
	}
	whole, err := n.attach(ctx, &next)
	if err != nil || usable && !whole {
		return err
	}
	if !whole {
		destroyed, err := m.wasDestroyed(n, catalog.Item{Dir: it.Dir, Entry: &next})
		if err != nil {
			return err
		} else if destroyed {
			return change(catalog.Destroy)
		}
		// A piece list that can be read is kept, since it says where the data should be if disks come back.
		for _, err = range m.archive.Catalog().Pieces(ctx, old, 0) {
			if err != nil {
				break
			}
		}
		if !report.IsDamage(err) && n.existing.behind == nil {
			return err
		}
	} else if err := n.findOrigin(&next, n.originOr(old.Origin)); err != nil {
		return err
	}
	if usable && next.Origin == old.Origin && next.Pieces+old.Pieces == 0 && reflect.DeepEqual(next.Piece, old.Piece) {
		return nil
	}
	return change(func(now *catalog.Entry) *catalog.Entry {
		mended := *now
		mended.Origin, mended.Piece, mended.List, mended.Pieces = next.Origin, next.Piece, next.List, next.Pieces
		return &mended
	})
}

// originOr returns the origin for an entry whose own recovery record is gone: that of the snapshot, or other if there is none.
func (n *nameWriter) originOr(other stripe.ID) stripe.ID {
	if n.snapshot == nil {
		return other
	}
	return n.snapshot.Origin
}

// wasDestroyed reports whether a file's data is incomplete because a newer catalog destroyed the file. The evidence is that the
// newer catalog's snapshot lacks the file. An archive that was emptied leaves no snapshot. In that case a file counts as destroyed
// if it is in the trash and none of its data is left.
func (m *mender) wasDestroyed(n *nameWriter, it catalog.Item) (bool, error) {
	if n.existing.behind == nil || len(m.inventory.Unlisted) > 0 {
		return false, nil
	}
	e := it.Entry
	if n.snapshot == nil {
		in, err := n.existing.pathOf(it.Dir)
		return (in == "" || e.Trashed != 0) && e.Piece != nil && e.Piece.Stripe == inventory.MissingStripe, err
	}
	known, err := n.known.Get(identity(e))
	newer, newerErr := n.existing.isNewer(n.snapshot.Origin)
	return known == nil && newer && isWhole(n.snapshot), errors.Join(err, newerErr)
}

// nameOrphans gives a name in the root to each directory that has entries, but that no entry points at.
func (m *mender) nameOrphans(ctx context.Context, n *nameWriter) error {
	for value, err := range m.nonEmpty.Values() {
		if err != nil {
			return err
		}
		id := catalog.ID(value)
		pointed, err := n.existing.holds(string(id[:]))
		parented, parentedErr := n.existing.holds(parentedKey(id))
		if err := errors.Join(err, parentedErr); err != nil {
			return err
		} else if pointed || parented || id == catalog.RootID || id == catalog.SystemID {
			continue
		}
		if made, destroyed, err := n.existing.relink(ctx, id); err != nil {
			return err
		} else if !made || destroyed {
			continue
		}
		e := m.archive.User().NewEntry(catalog.Root(), "lost+found."+id.String(), posix.TypeDir|0o700)
		for inside, err := range rowsLeft(m.archive.Catalog())(ctx, id) {
			if err != nil {
				return err
			}
			e.Dir, e.Origin = id, inside.Origin
			if usable, err := m.usable(ctx)(e.Origin); err != nil {
				return err
			} else if !usable {
				e.Origin = n.originOr(e.Origin)
			}
			n.existing.nameless++
			m.tally.Warn("/"+e.Name, errors.New("this directory has lost its name, and is put here"))
			if err := n.enter(ctx, catalog.Item{Dir: catalog.RootID, Entry: e}); err != nil {
				return err
			}
			break
		}
	}
	return n.flush(ctx)
}
