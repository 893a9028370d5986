package fta

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"nlda/cryptex"
	"nlda/internal/catalog"
	"nlda/internal/fault"
	"nlda/internal/parallel"
	"nlda/internal/spill"
	"nlda/internal/store"
	"nlda/internal/stripeio"
	"nlda/stripe"
)

// missingStripe stands in a piece for the part of a file that a rebuild has not found. No stripe has this id.
var missingStripe = stripe.ID{15: 1}

// RebuildOptions changes how RebuildCatalog ends.
type RebuildOptions struct {
	Watch
	// Force finishes even if disks that are down may hold what is needed to read some stripes.
	Force bool
}

// RebuildSummary counts what a RebuildCatalog found.
type RebuildSummary struct {
	Stripes int64
	// Unreadable stripes have too few shards. They may be lost data, or what a killed put has left.
	Unreadable  int64
	Files, Dirs int64
	// Incomplete files have their names back, but not all of their data.
	Incomplete int64
	// Snapshot is when the snapshot that was used was taken, if there was one.
	Snapshot time.Time
}

// A rebuild reads each stripe's recovery records, puts together each version's pieces (rebuild_data.go), and enters the
// names: first those in the latest snapshot, then those that have been stored since (rebuild_names.go).
type rebuilder struct {
	*Archive
	tally   *tally
	summary RebuildSummary

	mu sync.Mutex
	// records and pieces have what the stripes hold: by depth, path and latest first, and by version and start.
	records   *places
	pieces    *spill.Sorter
	snapshots []*catalog.Entry

	// By version: what its pieces come to, and a stripe with its record.
	data, origins *spill.Map
	// broken has the stripes whose recovery records could be read, though they have too few shards.
	broken *spill.Map
}

// RebuildCatalog makes a new catalog from the shards and the keyring alone, for an archive that has none. If it is stopped,
// the archive cannot be opened until it has been called again. With unreadable stripes or incomplete files it still
// finishes, and returns ErrLost.
func RebuildCatalog(ctx context.Context, configPath string, opts RebuildOptions) (RebuildSummary, error) {
	s, err := openStores(ctx, configPath, true)
	if err != nil {
		return RebuildSummary{}, err
	}
	return rebuild(ctx, s, opts)
}

func rebuild(ctx context.Context, s stores, opts RebuildOptions) (summary RebuildSummary, err error) {
	defer func() { err = errors.Join(explainStop(ctx, err), s.close()) }()
	survey, err := s.shards.Survey(ctx)
	if err != nil {
		return summary, err
	}
	inventory, err := stripeio.TakeInventory(ctx, s.shards, survey.Disks())
	if err != nil {
		return summary, err
	}
	defer inventory.Close()
	if err := checkOwner(ctx, s, survey.Disks(), inventory); err != nil {
		return summary, err
	}
	cat, err := catalog.Rebuild(ctx, s.table, s.ring)
	if err != nil {
		return summary, err
	}
	r := &rebuilder{
		Archive: s.archive(cat), tally: newTally(opts.Watch),
		records: newPlaces(), pieces: spill.NewSorter(spillAt), data: spill.NewMap(spillAt), origins: spill.NewMap(spillAt),
		broken: spill.NewMap(spillAt),
	}
	defer r.close()
	err = r.run(ctx, inventory, opts.Force)
	return r.summary, err
}

func (r *rebuilder) close() {
	r.pool.Close()
	r.records.close()
	r.pieces.Close()
	r.data.Close()
	r.origins.Close()
	r.broken.Close()
}

// checkOwner keeps a wrong keyring, or disks that are not mounted, from making an empty catalog.
func checkOwner(ctx context.Context, s stores, disks []store.Disk, inventory *stripeio.Inventory) error {
	if len(inventory.Unlisted) == len(disks) && len(disks) > 0 {
		return fault.Errorf(fault.Denied, "wrong key, or no disk is mounted: %w", inventory.Unlisted[disks[0].ID])
	}
	var other error
	for shards, err := range inventory.Stripes() {
		if err != nil {
			return err
		}
		if label, err := stripeio.Claim(ctx, s.shards, shards[0]); err == nil && label.Archive == s.ring.Archive() {
			return nil
		} else if err == nil {
			other = fault.Errorf(fault.Denied, "wrong key: the keyring belongs to archive %s, but the shards to archive %s", s.ring.Archive(), label.Archive)
		}
	}
	return other
}

func (r *rebuilder) run(ctx context.Context, inventory *stripeio.Inventory, force bool) error {
	release, err := r.catalog.Claim(ctx, catalog.RootID, leaseTerm)
	if release == nil && err == nil {
		if _, err = r.catalog.Alive(ctx, catalog.RootID, leaseTerm); err == nil {
			release, err = r.catalog.Claim(ctx, catalog.RootID, leaseTerm)
		}
	}
	if release == nil {
		return errors.Join(err, fault.Errorf(fault.Unavailable, "another rebuild is running"))
	}
	defer release()

	down := int64(len(inventory.Unlisted))
	if down > int64(r.config.ParityShards) && !force {
		return fault.Errorf(fault.Unavailable, "%d disks are down, enough to hide whole stripes: bring them back, or give --force to do without them", down)
	} else if down > 0 {
		r.tally.warn("", fmt.Errorf("%s down, and the shards there count as defects", plural(down, "disk is", "disks are")))
	}
	var retry error // why trying again may read more
	err = parallel.Each(inventory.Stripes(), ioWorkers, func(shards []store.ShardInfo) error {
		err := r.stripes.Identify(ctx, shards, func(record *catalog.Stripe) error { return r.readStripe(ctx, record) })
		r.mu.Lock()
		defer r.mu.Unlock()
		switch r.tally.meter.files.Add(1); {
		case err == nil:
			r.summary.Stripes++
			return nil
		case errors.Is(err, cryptex.ErrUnknownKey) || errors.Is(err, fault.Unavailable):
			retry = err
		case !errors.Is(err, fault.Lost) && !errors.Is(err, stripeio.ErrNotOurs):
			return err
		case down > 0:
			retry = fault.Errorf(fault.Unavailable, "%s down", plural(down, "disk is", "disks are"))
		}
		r.summary.Unreadable++
		r.tally.warn("", fmt.Errorf("stripe %s, with %d shards found, cannot be read: %w", stripe.ID(shards[0].Name.Stripe), len(shards), err))
		return ctx.Err()
	})
	if err != nil {
		return err
	} else if retry != nil && !force {
		return fmt.Errorf("%s cannot be read, and %w: mend that and run this again, or give --force to do without them",
			plural(r.summary.Unreadable, "stripe", "stripes"), retry)
	}
	if err := r.joinPieces(ctx); err != nil {
		return err
	}
	if err := r.enterNames(ctx); err != nil {
		return err
	}
	totals, err := r.catalog.Totals(ctx, catalog.RootID)
	if err != nil {
		return err
	}
	r.summary.Files, r.summary.Dirs = totals.Files, totals.Dirs
	if err := r.warnOfTrash(ctx); err != nil {
		return err
	}
	if err := r.catalog.Finish(ctx); err != nil || r.summary.Unreadable+r.summary.Incomplete == 0 {
		return err
	}
	return fault.Errorf(fault.Lost, "the catalog is rebuilt, but %s incomplete, and %s unreadable: lost, or left by a killed put",
		plural(r.summary.Incomplete, "file is", "files are"), plural(r.summary.Unreadable, "stripe is", "stripes are"))
}

func (r *rebuilder) warnOfTrash(ctx context.Context) error {
	var n int64
	err := r.ListTrash(ctx, []string{"/"}, ListOptions{}, func(Trashed) error { n++; return nil })
	if n > 0 {
		r.tally.warn("", fmt.Errorf("%s in the trash. Any that had been undeleted, or moved away from a name that was used again, is among them: "+
			"look at `fta ls --trash` before %s", plural(n, "item is", "items are"), time.Now().Add(r.config.TrashTime.Duration).Format(time.DateOnly)))
	}
	return err
}

// readStripe enters a stripe's record, and notes its recovery records.
func (r *rebuilder) readStripe(ctx context.Context, record *catalog.Stripe) error {
	l := record.Layout()
	mem, err := r.pool.Get(ctx, l.BufferSize())
	if err != nil {
		return err
	}
	defer r.pool.Put(mem)
	read := func(at, n int) ([]byte, error) {
		buf, want := stripe.NewBuffer(mem, l), make([]stripe.ShardSet, l.Rows)
		l.Mark(want, at, n)
		result, err := r.stripes.Read(ctx, stripeio.Request{Record: record, Want: want, Unsaved: true}, buf)
		if err != nil {
			return nil, err
		}
		record = result.Record
		r.tally.meter.bytes.Add(result.Bytes)
		return bytes.Join(buf.Spans(nil, at, n), nil), result.Err(at, n)
	}
	footer, err := read(l.Capacity()-catalog.FooterSize, catalog.FooterSize)
	if err != nil {
		return err
	}
	data, size, written, err := catalog.ParseFooter(footer, l.Capacity())
	if err != nil {
		return err
	}
	encoded, err := read(data, size)
	if err != nil {
		return err
	}
	records, err := catalog.ParseRecords(encoded)
	if err != nil {
		return err
	}
	record.Data, record.Created = data, written.Unix()
	if err = r.catalog.SaveStripe(ctx, record); errors.Is(err, catalog.ErrChanged) { // an earlier run saw other disks
		_, err = r.catalog.UpdateStripe(ctx, record.ID, func(s *catalog.Stripe) bool { s.Shards = record.Shards; return true })
	}
	if err != nil {
		return err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	broken := len(slices.DeleteFunc(slices.Clone(record.Shards), func(s catalog.Shard) bool { return s.Defective })) < l.DataShards
	for _, recovery := range records {
		if err := r.note(record.ID, recovery, broken); err != nil {
			return err
		}
	}
	if broken {
		return errors.Join(r.broken.Put(string(record.ID[:]), []byte{1}), fault.Errorf(fault.Lost, "it needs %d shards", l.DataShards))
	}
	return nil
}

// isBroken reports whether a piece cannot be counted on.
func (r *rebuilder) isBroken(piece *catalog.Piece) (bool, error) {
	broken, err := r.broken.Get(string(piece.Stripe[:]))
	return piece.Stripe == missingStripe || broken != nil && len(piece.Extents) > 0, err
}

func (r *rebuilder) note(id stripe.ID, recovery *catalog.Recovery, broken bool) error {
	e := recovery.Entry
	for _, piece := range []*catalog.Piece{e.Piece, recovery.Piece} {
		if piece != nil && piece.Stripe == id {
			if err := r.notePiece(e.Version, piece, broken); err != nil {
				return err
			}
		}
	}
	if e.Progress != nil {
		return nil
	}
	e.Origin = id
	if err := r.origins.Put(string(e.Version[:]), id[:]); err != nil {
		return err
	}
	if recovery.Dir == catalog.SystemPath {
		r.snapshots = append(r.snapshots, e)
		slices.SortFunc(r.snapshots, func(a, b *catalog.Entry) int { return bytes.Compare(b.Version[:], a.Version[:]) })
		return nil
	}
	p := place{Item: catalog.Item{Entry: e}, path: join(recovery.Dir, e.Name)}
	key := fmt.Appendf(nil, "%04x%s\x00", depthOf(p.path), p.path)
	for _, b := range e.Version {
		key = append(key, ^b)
	}
	return r.records.add(key, p)
}
