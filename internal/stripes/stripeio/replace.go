package stripeio

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"nlda/internal/base/fault"
	"nlda/internal/base/parallel"
	"nlda/internal/catalog"
	"nlda/internal/store"
	"nlda/stripe"
)

// Whole reports whether every cell of the stripe is in the buffer. If a cell that was asked for could not be read, err says why.
func (r *Result) Whole() (whole bool, err error) {
	l := r.Record.Layout()
	if !slices.ContainsFunc(r.opened, func(row stripe.ShardSet) bool { return row.Len() < l.DataShards }) {
		return true, nil
	}
	return false, r.Err(0, l.Capacity())
}

// Rebuild turns the buffer of a whole read back into all of the stripe's shards. The cells in it have been authenticated, and
// sealing the same bytes again gives the same cipher text.
//
// A key and nonce must never seal different bytes, so Rebuild checks the result before the caller can write it. In each row, at
// least as many blocks as there are data shards must have the checksums that they were fetched with. That many blocks determine
// the rest of the row.
func (s *IO) Rebuild(result *Result, buf *stripe.Buffer) error {
	if whole, err := result.Whole(); !whole {
		return errors.Join(errors.New("only a whole stripe can be rebuilt"), err)
	}
	checksums := func() (sums [][]uint32) {
		for row, fetched := range result.fetched {
			sums = append(sums, nil)
			for shard := range fetched.All() {
				sums[row] = append(sums[row], stripe.StoredChecksum(buf.Blocks(shard, row, 1)))
			}
		}
		return sums
	}
	before, label := checksums(), s.label(result.Record)
	key, err := label.DeriveKey(s.Ring)
	if err != nil {
		return err
	}
	if err := s.Codec.Encode(buf, label, key); err != nil {
		return err
	}
	for row, after := range checksums() {
		same := 0
		for i := range after {
			if after[i] == before[row][i] {
				same++
			}
		}
		if same < result.Record.DataShards {
			return fmt.Errorf("stripe %s: %w", result.Record.ID, ErrUnconfirmed)
		}
	}
	return nil
}

// ErrUnconfirmed means that a stripe was rebuilt, but too few of its blocks match their stored checksums. A Thorough read leaves
// out blocks with wrong checksums, so after one this error can only be a fault of this host.
var ErrUnconfirmed = errors.New("its rebuilt shards do not match the stored checksums")

// ReadShard fills buf with a shard as it is stored, and checks every block. It records a defect that it finds.
func (s *IO) ReadShard(ctx context.Context, record *catalog.Stripe, index int, buf []byte) error {
	at, name := record.Address(index)
	n, err := s.Shards.Read(ctx, at, name, 0, buf)
	if err == nil && n < len(buf) {
		err = corruptError{errors.New("it is cut short")}
	}
	for row, label := 0, s.label(record); err == nil && row < record.Rows; row++ {
		if wrong := label.Check(buf[row*record.BlockSize:][:record.BlockSize], index, row); wrong != nil {
			err = corruptError{wrong}
		}
	}
	if isDefect(err) {
		_, _ = s.noteDefects(ctx, record, map[int]bool{index: true}) // if this fails, the rebuild finds the defect again
	}
	return err
}

func isDefect(err error) bool {
	return errors.Is(err, store.ErrNotFound) || errors.Is(err, store.ErrDamaged)
}

// Replace writes new copies of some shards, given by index, switches the stripe record to them by compare-and-swap, and deletes
// the old copies. It chooses disks that keep the placement rule as far as possible. It returns catalog.ErrChanged, and changes
// nothing, if since record was read another process has replaced a shard, raised the fence or freed the stripe.
func (s *IO) Replace(ctx context.Context, record *catalog.Stripe, shards map[int][]byte) error {
	return s.replace(ctx, record, shards, (*writer).placeAgain)
}

// placer chooses a disk for each of the given shards that has not been written.
type placer func(w *writer, ctx context.Context, indexes []int) (writePlan, error)

func (s *IO) replace(ctx context.Context, record *catalog.Stripe, shards map[int][]byte, place placer) error {
	if s.MayReplace != nil {
		if err := s.MayReplace(ctx); err != nil {
			return err
		}
	}
	record, err := s.announceReplacement(ctx, record)
	if err != nil {
		return err
	}
	w := writer{IO: s, record: record.Clone(), shard: func(index int) []byte { return shards[index] }, refused: map[store.DiskID]error{}}
	indexes := slices.Sorted(maps.Keys(shards))
	for w.written.Len() < len(indexes) {
		p, err := place(&w, ctx, indexes)
		if err == nil {
			err = w.writeRound(ctx, p)
		}
		if err != nil {
			s.takeBack(ctx, w.record, slices.Collect(w.written.All()))
			return err
		}
	}
	switched := false
	_, err = s.Catalog.UpdateStripe(ctx, record.ID, func(now *catalog.Stripe) bool {
		switched = mayReplace(record, now)
		if switched {
			for _, index := range indexes {
				now.Shards[index] = w.record.Shards[index]
			}
		}
		return switched
	})
	switch {
	case err != nil && !errors.Is(err, catalog.ErrNoStripe): // the record may have been switched despite the error, so both copies stay
		return err
	case err != nil || !switched:
		s.takeBack(ctx, w.record, indexes)
		return catalog.ErrChanged
	}
	if s.MayDiscard != nil {
		if err := s.MayDiscard(ctx); err != nil {
			return err
		}
	}
	s.discard(ctx, record, indexes)
	return nil
}

// mayReplace reports whether copies that were made from one reading of a stripe record may be entered in a later one.
func mayReplace(then, now *catalog.Stripe) bool {
	return now.Holds() && now.Fence == then.Fence && now.SameShards(then)
}

// announceReplacement raises a stripe's fence before any new copy is written, and returns the record. That tells gc that there may be
// copies which the record does not name, so that it keeps the record for a while after it has freed the stripe.
func (s *IO) announceReplacement(ctx context.Context, record *catalog.Stripe) (*catalog.Stripe, error) {
	unchanged := false
	now, err := s.Catalog.UpdateStripe(ctx, record.ID, func(now *catalog.Stripe) bool {
		unchanged = mayReplace(record, now)
		now.Fence++
		return unchanged
	})
	if err == nil && !unchanged {
		err = catalog.ErrChanged
	}
	return now, err
}

// placeAgain is the placer of a repair. Unlike place, it accepts any placement, however poor: a stripe that is being repaired
// gains nothing from waiting for better disks.
func (w *writer) placeAgain(ctx context.Context, indexes []int) (p writePlan, err error) {
	survey, err := w.Disks(ctx)
	if err != nil {
		return p, err
	}
	var held []store.DiskID
	for index, shard := range w.record.Shards {
		if slices.Contains(indexes, index) && !w.written.Has(index) {
			p.pending = append(p.pending, index)
		} else if holder := survey.Holder(shard); holder.State != store.Lost {
			held = append(held, holder.ID)
		}
	}
	disks := w.candidates(survey.All(), held, len(p.pending))
	if disks.weighted == 0 {
		return p, fault.Errorf(fault.Invalid, "no disk is left to take shards")
	}
	p.spare = max(0, disks.free-len(p.pending))
	chosen := disks.choose(newRand(), len(p.pending))
	if len(chosen) < len(p.pending) {
		return p, fmt.Errorf("no disk can be written: %w", disks.cause())
	}
	for i, index := range p.pending {
		w.record.Shards[index] = catalog.Shard{Disk: chosen[i], Copy: newCopy()}
	}
	return p, nil
}

// takeBack discards the new copies of a replacement that has failed, unless a mend has found them and entered them in the record.
func (s *IO) takeBack(ctx context.Context, written *catalog.Stripe, indexes []int) {
	now, err := s.Catalog.Stripe(ctx, written.ID)
	if err == nil && now.Holds() {
		indexes = slices.DeleteFunc(indexes, func(i int) bool { return now.Shards[i].Copy == written.Shards[i].Copy })
	} else if err != nil && !errors.Is(err, catalog.ErrNoStripe) {
		return // gc deletes them
	}
	s.discard(ctx, written, indexes)
}

// discard deletes copies that no record points at, from the disks that are up. It ignores errors, since a copy that stays only
// wastes space.
func (s *IO) discard(ctx context.Context, record *catalog.Stripe, indexes []int) {
	disks, err := s.Disks(ctx)
	if err != nil {
		return
	}
	parallel.For(len(indexes), len(indexes), func(i int) {
		if disks.Holder(record.Shards[indexes[i]]).State == store.Up {
			at, name := record.Address(indexes[i])
			_ = s.Shards.Delete(ctx, at, name)
		}
	})
}
