package rebuild

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"

	"nlda/cryptex"
	"nlda/internal/base/fault"
	"nlda/internal/base/parallel"
	"nlda/internal/catalog"
	"nlda/internal/core/inventory"
	"nlda/internal/core/pathname"
	"nlda/internal/core/report"
	"nlda/internal/core/tree"
	"nlda/internal/store"
	"nlda/internal/stripes/stripeio"
	"nlda/stripe"
)

// stripesAtOnce is how many stripes' trailers are read in parallel.
const stripesAtOnce = 8

// errNotWanted tells readStripes to skip a stripe.
var errNotWanted = errors.New("the stripe holds nothing that is wanted")

// readStripes notes the recovery records of every stripe on the disks. For each stripe it first calls enter, which sees to the
// stripe record.
func (r *rebuilder) readStripes(ctx context.Context, listing *stripeio.Inventory, force bool,
	enter func(context.Context, inventory.Trailer) error,
) error {
	down := int64(len(listing.Unlisted))
	if err := checkEnoughUp(r.archive, int(down), force); err != nil {
		return err
	} else if down > 0 {
		r.tally.Warn("", fmt.Errorf("%s down, and the shards there count as defects", report.Plural(down, "disk is", "disks are")))
	}
	var failed int64
	err := parallel.Each(listing.Stripes(), stripesAtOnce, func(shards []store.ShardInfo) error {
		if wanted, err := r.existing.wantsStripe(ctx, shards[0].Name.Stripe); !wanted || err != nil {
			return err
		}
		t, err, cacheErr := r.readTrailer(ctx, shards)
		if cacheErr != nil {
			return cacheErr
		} else if err == nil {
			err = enter(ctx, t)
		}
		if errors.Is(err, errNotWanted) {
			return nil
		}
		r.mu.Lock()
		defer r.mu.Unlock()
		if err == nil {
			err = r.noteStripe(t)
		}
		r.tally.Meter().AddBytes(t.Bytes)
		r.tally.Meter().AddFiles(1)
		switch {
		case err == nil:
			r.summary.Stripes++
			return nil
		case errors.Is(err, cryptex.ErrUnknownKey) || errors.Is(err, fault.Unavailable):
			r.retry = err
		case !inventory.IsUnreadable(err):
			return err
		case down > 0:
			r.retry = fault.Errorf(fault.Unavailable, "%s down", report.Plural(down, "disk is", "disks are"))
		}
		failed++
		id := stripe.ID(shards[0].Name.Stripe)
		value := fmt.Appendf(id[:len(id):len(id)], "stripe %s, with %d shards found, cannot be read: %v", id, len(shards), err)
		if err := r.unread.Add(id[:], value); err != nil {
			return err
		}
		return ctx.Err()
	})
	if err == nil && r.retry != nil && !force {
		err = fmt.Errorf("%s cannot be read, for want of disks or keys (%w): %s",
			report.Plural(failed, "stripe", "stripes"), r.retry, disksDownHint)
	}
	return err
}

// readTrailer returns a failure of the stripe apart from one of the catalog.
func (r *rebuilder) readTrailer(ctx context.Context, shards []store.ShardInfo) (t inventory.Trailer, readErr, err error) {
	if r.shared != nil {
		return r.shared.read(ctx, shards)
	}
	t, readErr = inventory.ReadTrailer(ctx, r.archive, shards)
	return t, readErr, nil
}

// enterStripe stores the stripe record that was derived from a stripe's shards.
func (r *rebuilder) enterStripe(ctx context.Context, t inventory.Trailer) error {
	err := r.archive.CheckMayWrite()
	if err == nil {
		err = r.archive.Catalog().SaveStripe(ctx, t.Record)
	}
	if errors.Is(err, catalog.ErrChanged) { // an earlier run stored a record, and may have seen other disks
		err = r.overwriteStripe(ctx, t.Record)
	}
	return err
}

func (r *rebuilder) overwriteStripe(ctx context.Context, found *catalog.Stripe) error {
	var shutOut error
	_, err := r.archive.Catalog().UpdateStripe(ctx, found.ID, func(s *catalog.Stripe) bool {
		s.State, s.Fence, s.Writer = catalog.Live, s.Fence+1, catalog.ID{}
		s.Key, s.DataShards, s.BlockSize, s.Rows, s.Shards, s.Data = found.Key, found.DataShards, found.BlockSize, found.Rows, found.Shards, found.Data
		// If another rebuild has finished meanwhile, a repair may have moved the shards that this one has listed.
		shutOut = r.archive.CheckMayWrite()
		return shutOut == nil
	})
	return cmp.Or(err, shutOut)
}

// noteStripe notes a stripe's position and its recovery records. It returns fault.Lost if the stripe has too few shards, even
// though its records could be read.
func (r *rebuilder) noteStripe(t inventory.Trailer) error {
	id, lacks := t.Record.ID, lackOfTrailer(t)
	err := r.order.add(id, t.Position)
	if err == nil && lacks > 0 {
		err = r.lacks.Put(string(id[:]), []byte{byte(lacks)})
	}
	if err != nil {
		return err
	}
	for _, recovery := range t.Records {
		if err := r.note(t, recovery, lacks); err != nil {
			return err
		}
	}
	if lacks == tooMany {
		return fault.Errorf(fault.Lost, "it needs %d shards", t.Record.DataShards)
	}
	return nil
}

// noteOrigin notes that a stripe has a version's recovery record, unless a sounder one has it too.
func (r *rebuilder) noteOrigin(v catalog.Version, id stripe.ID, lacks lack) error {
	if other, err := r.origins.Get(string(v[:])); err != nil || other != nil && lack(other[len(id)]) <= lacks {
		return err
	}
	return r.origins.Put(string(v[:]), append(id[:], byte(lacks)))
}

// linkGroup returns the key shared by the hard links of one version that have their recovery records in one stripe.
func linkGroup(e *catalog.Entry) string { return string(e.Origin[:]) + string(e.Version[:]) }

// countLinks adds n to the number of records in an entry's link group for which no name has been found, and returns the sum.
func (r *rebuilder) countLinks(e *catalog.Entry, n int64) (int64, error) {
	value, err := r.links.Get(linkGroup(e))
	if err != nil {
		return 0, err
	}
	before, _ := binary.Varint(value)
	return before + n, r.links.Put(linkGroup(e), binary.AppendVarint(nil, before+n))
}

// wasRefused reports whether a later stripe has cancelled an entry's recovery record.
func (r *rebuilder) wasRefused(e *catalog.Entry) (bool, error) {
	refused, err := r.refused.Get(recordKey(e))
	return refused != nil, err
}

func (r *rebuilder) note(t inventory.Trailer, recovery *catalog.Recovery, lacks lack) error {
	e, id := recovery.Entry, t.Record.ID
	if recovery.Refused {
		return r.refused.Put(recordKey(e), []byte{1})
	}
	for _, piece := range []*catalog.Piece{e.Piece, recovery.Piece} {
		if piece != nil && piece.Stripe == id {
			if err := r.notePiece(e.Version, piece); err != nil {
				return err
			}
		}
	}
	if r.existing != nil && t.Position == (catalog.Position{}) {
		if err := r.repacked.Put(string(e.Version[:]), []byte{1}); err != nil {
			return err
		}
	}
	if e.Progress != nil {
		return nil
	}
	e.Origin = id
	if err := r.noteOrigin(e.Version, id, lacks); err != nil {
		return err
	}
	if recovery.Dir == catalog.SystemPath {
		r.snapshots = append(r.snapshots, e)
		r.order.noteSnapshot(e)
		return nil
	}
	if e.Linked {
		if _, err := r.countLinks(e, 1); err != nil {
			return err
		}
	}
	p := tree.Place{Item: catalog.Item{Entry: e}, Path: pathname.Join(recovery.Dir, e.Name)}
	key := fmt.Appendf(nil, "%04x%s\x00", pathname.Depth(p.Path), p.Path)
	for _, b := range append(t.Position.Append(nil), e.Version[:]...) {
		key = append(key, ^b)
	}
	return r.records.Add(key, p)
}
