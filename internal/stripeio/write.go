package stripeio

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"slices"
	"time"

	"nlda/internal/catalog"
	"nlda/internal/fault"
	"nlda/internal/parallel"
	"nlda/internal/placement"
	"nlda/internal/store"
	"nlda/stripe"
)

// refusalAge is how long a disk that failed a write is left out of new stripes.
const refusalAge = time.Minute

type refusal struct {
	cause error
	when  time.Time
}

// Write seals and codes the stream in buf, which it uses up, and makes it a live stripe. The id must be new.
// A shard that one disk refuses goes to another; the stripe is committed only with all its shards.
func (s *IO) Write(ctx context.Context, id stripe.ID, buf *stripe.Buffer, warn func(error)) error {
	l := buf.Layout()
	record := &catalog.Stripe{
		ID: id, State: catalog.Writing, Key: s.Ring.Current(), Created: time.Now().Unix(),
		DataShards: l.DataShards, BlockSize: l.BlockSize, Rows: l.Rows, Shards: make([]catalog.Shard, l.Shards()),
	}
	label := s.label(record)
	key, err := label.DeriveKey(s.Ring)
	if err != nil {
		return err
	}
	if err := s.Codec.Encode(buf, label, key); err != nil {
		return err
	}
	w := writer{IO: s, record: record, buf: buf, warn: warn, refused: map[store.DiskID]error{}}
	if err := w.writeShards(ctx); err != nil {
		w.abandon(ctx)
		return err
	}
	// From here on nothing is taken back: even after an error, the stripe may have become live.
	record.State = catalog.Live
	return s.Catalog.SaveStripe(ctx, record)
}

type writer struct {
	*IO
	record    *catalog.Stripe
	buf       *stripe.Buffer
	warn      func(error)
	announced bool
	written   stripe.ShardSet
	refused   map[store.DiskID]error
}

func (w *writer) writeShards(ctx context.Context) error {
	for w.written.Len() < len(w.record.Shards) {
		pending, err := w.place(ctx)
		if err != nil {
			return err
		}
		if err := w.Catalog.SaveStripe(ctx, w.record); err != nil {
			return err
		}
		w.announced = true

		errs := make([]error, len(pending))
		parallel.For(len(pending), len(pending), func(i int) {
			planned, name := w.record.Address(pending[i])
			var at store.Location
			at, errs[i] = w.Shards.Write(ctx, planned.Disk, name, w.buf.Blocks(pending[i], 0, w.record.Rows))
			w.record.Shards[pending[i]].Slot = at.Slot
		})
		for i, err := range errs {
			if disk := w.record.Shards[pending[i]].Disk; err == nil {
				w.written.Add(pending[i])
			} else if ctx.Err() == nil {
				w.refused[disk] = err
				w.refusals.Store(disk, refusal{err, time.Now()})
			}
		}
		if err := ctx.Err(); err != nil {
			return err
		}
	}
	for disk, cause := range w.refused {
		w.warn(fmt.Errorf("disk %s refused a shard, which went to another disk: %w", disk, cause))
	}
	return nil
}

// place chooses disks for the shards that are not yet written, and returns those shards.
func (w *writer) place(ctx context.Context) (pending []int, err error) {
	disks, err := w.Shards.Disks(ctx)
	if err != nil {
		return nil, err
	}
	disks = slices.DeleteFunc(slices.Clone(disks), func(d store.Disk) bool { return d.Weight <= 0 })
	out, cause := w.excludeFailed(disks)

	var held []store.DiskID
	for index, shard := range w.record.Shards {
		if w.written.Has(index) {
			held = append(held, shard.Disk)
		} else {
			pending = append(pending, index)
		}
	}
	chosen := placement.Choose(rand.New(rand.NewPCG(rand.Uint64(), rand.Uint64())), disks, held, len(pending))

	// With disks out, shards double up. That is allowed to cost half the safety that the archive was built for.
	parity := w.record.Layout().ParityShards
	best := placement.Best(len(disks), len(w.record.Shards), parity)
	survives := placement.Survives(slices.Concat(held, chosen), parity)
	switch {
	case chosen == nil && out == 0:
		return nil, fault.Errorf(fault.Invalid, "no disk has a weight above zero")
	case chosen == nil || 2*survives < best:
		return nil, fmt.Errorf("%d of %d disks cannot be written, too many to store data safely: %w", out, len(disks), cause)
	case survives < best:
		w.warn(fmt.Errorf("%d of %d disks cannot be written, so new data survives %d more disk losses rather than %d",
			out, len(disks), survives, best))
	}
	for i, index := range pending {
		w.record.Shards[index].Disk = chosen[i]
	}
	return pending, nil
}

// excludeFailed marks as down the disks that have refused a write of late. It returns how many disks are out in all,
// and the reason for one of them.
func (w *writer) excludeFailed(disks []store.Disk) (out int, cause error) {
	for i := range disks {
		d := &disks[i]
		why := w.refused[d.ID]
		if value, ok := w.refusals.Load(d.ID); ok && why == nil {
			if r, _ := value.(refusal); time.Since(r.when) < refusalAge {
				why = r.cause
			}
		}
		switch {
		case why != nil:
			d.Up = false
		case !d.Up:
			why = fmt.Errorf("%w: %s", store.ErrDiskDown, d.Reason)
		default:
			continue
		}
		out++
		// Waiting will not cure a full disk, so that is the one to tell of.
		if cause == nil || errors.Is(why, store.ErrFull) {
			cause = fmt.Errorf("disk %s: %w", d.ID, why)
		}
	}
	switch {
	case errors.Is(cause, store.ErrFull):
		return out, cause
	case errors.Is(cause, fs.ErrPermission):
		return out, fault.Mark(fault.Denied, cause)
	}
	return out, fault.Mark(fault.Unavailable, cause)
}

// abandon gives back the room that a failed stripe took. The record goes last, so that it names whatever remains.
func (w *writer) abandon(ctx context.Context) {
	if !w.announced {
		return
	}
	written := slices.Collect(w.written.All())
	err := parallel.Try(len(written), len(written), func(i int) error {
		at, name := w.record.Address(written[i])
		return w.Shards.Delete(ctx, at, name)
	})
	if err == nil {
		_ = w.Catalog.AbandonStripe(ctx, w.record) // an unfinished record harms nothing
	}
}
