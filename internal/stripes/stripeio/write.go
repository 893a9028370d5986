package stripeio

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"nlda/internal/base/fault"
	"nlda/internal/base/parallel"
	"nlda/internal/catalog"
	"nlda/internal/store"
	"nlda/stripe"
)

const (
	// A write moves off a slow disk after writeHedgeFactor times Hedge. It waits longer than a read, because an abandoned write
	// may leave an orphaned shard, while an abandoned read costs nothing. Only the first hedgedRounds rounds abandon slow writes.
	writeHedgeFactor = 6
	hedgedRounds     = 3
	// maxRounds limits the rounds of writes for one stripe. Each disk that refuses a shard allows one more round, since that disk
	// is not tried again.
	maxRounds = 20
)

// Fresh describes a stripe that is about to be written.
type Fresh struct {
	ID     stripe.ID  // never used before
	Writer catalog.ID // the lease that its writer holds
	Data   int        // the length of the file data at the start of its stream
}

// Write seals and encodes the stream in buf, and stores it as a live stripe. It overwrites the stream in buf. A shard that one
// disk refuses goes to another.
func (s *IO) Write(ctx context.Context, fresh Fresh, buf *stripe.Buffer, warn func(error)) error {
	l := buf.Layout()
	record := &catalog.Stripe{
		ID: fresh.ID, State: catalog.Writing, Key: s.Ring.Current(), Created: time.Now().Unix(), Data: fresh.Data, Writer: fresh.Writer,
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
	w := writer{IO: s, record: record, warn: warn, refused: map[store.DiskID]error{}}
	w.shard = func(index int) []byte { return buf.Blocks(index, 0, l.Rows) }
	for {
		if err = w.writeShards(ctx); err == nil {
			// From here on no shard is deleted after an error, because a save that reports an error may still have made the
			// stripe live.
			record.State = catalog.Live
			err = s.Catalog.SaveStripe(ctx, record)
		} else if !errors.Is(err, catalog.ErrChanged) && !errors.Is(err, store.ErrReplaced) { // a new catalog may name the shards
			w.abandon(ctx)
		}
		w.rounds++
		if !errors.Is(err, catalog.ErrChanged) || w.rounds > maxRounds+len(w.refused) {
			return err
		}
		if err := w.reloadRecord(ctx); err != nil {
			return err
		}
	}
}

// reloadRecord handles a stripe record that another process has changed during the write. gc may have marked it dead, which fails
// the write. Or a drain has touched it so that its disks are checked again, or it was resealed, and the write goes on.
func (w *writer) reloadRecord(ctx context.Context) error {
	now, err := w.Catalog.Stripe(ctx, w.record.ID)
	if errors.Is(err, catalog.ErrNoStripe) { // unless gc has removed the record, a new catalog may be about to name the shards
		if err := w.Catalog.CheckSame(ctx); err != nil {
			return err
		}
	}
	if errors.Is(err, catalog.ErrNoStripe) || err == nil && now.State == catalog.Dead {
		w.discard(ctx, w.record, slices.Collect(w.written.All()))
		return fault.Errorf(fault.Unavailable, "stripe %s was collected as garbage while this process was held up", w.record.ID)
	} else if err != nil || now.State != catalog.Writing {
		return cmp.Or(err, catalog.ErrChanged)
	}
	now.Shards = w.record.Shards
	*w.record = *now
	return nil
}

type writer struct {
	*IO
	record      *catalog.Stripe
	shard       func(index int) []byte
	warn        func(error)
	recordSaved bool
	// mayHaveStrays says that a copy which is not in written may be on a disk, or reach it later.
	mayHaveStrays bool
	rounds        int
	written       stripe.ShardSet
	refused       map[store.DiskID]error
}

func (w *writer) writeShards(ctx context.Context) error {
	for {
		// Read the disks' marks again. A drain that has not seen the saved record has marked its disks by now.
		if w.recordSaved {
			w.forgetMarks()
		}
		p, err := w.place(ctx)
		if err != nil {
			return err
		}
		if len(p.pending) == 0 {
			for _, warning := range p.warnings {
				w.warn(warning)
			}
			break
		}
		if err := w.Catalog.SaveStripe(ctx, w.record); err != nil {
			return err
		}
		w.recordSaved = true
		if err := w.writeRound(ctx, p); err != nil {
			return err
		}
	}
	for disk, cause := range w.refused {
		w.warn(fmt.Errorf("disk %s did not take a shard: %w", disk, cause))
	}
	return nil
}

// writeRound writes the pending shards in parallel. It cancels the last few if they are slow and other disks are free to take
// them.
func (w *writer) writeRound(ctx context.Context, p writePlan) error {
	w.rounds++
	if w.rounds > maxRounds+len(w.refused) {
		return fault.Errorf(fault.Unavailable, "disks kept failing while a stripe was written")
	} else if w.rounds > hedgedRounds {
		p.spare = 0
	}
	writing, cancel := context.WithCancel(ctx)
	defer cancel()
	type outcome struct {
		index int
		slot  uint64
		err   error
	}
	ended := make(chan outcome)
	for _, index := range p.pending {
		planned, name := w.record.Address(index)
		go func() {
			at, err := w.Shards.Write(writing, planned.Disk, name, w.shard(index))
			ended <- outcome{index, at.Slot, err}
		}()
	}
	late := newIdleTimer(writeHedgeFactor*w.Hedge, w.Hedge > 0)
	defer late.stop()
	for out := len(p.pending); out > 0; {
		select {
		case <-late.c:
			if out <= min(p.spare, w.record.Layout().ParityShards) {
				cancel()
			}
		case o := <-ended:
			out--
			late.reset()
			shard := &w.record.Shards[o.index]
			w.mayHaveStrays = w.mayHaveStrays || o.err != nil && !errors.Is(o.err, store.ErrFull)
			shard.Slot = o.slot
			switch {
			case o.err == nil:
				w.written.Add(o.index)
			case ctx.Err() != nil:
			case writing.Err() != nil:
				w.slow.set(shard.Disk, errSlow)
			default:
				w.refused[shard.Disk] = o.err
				w.refusals.set(shard.Disk, o.err)
			}
		}
	}
	return ctx.Err()
}

// abandon deletes the shards of a stripe whose write has failed. It removes the record last, so that any shard that remains still
// has one.
func (w *writer) abandon(ctx context.Context) {
	if !w.recordSaved {
		return
	}
	written := slices.Collect(w.written.All())
	err := parallel.Try(len(written), len(written), func(i int) error {
		at, name := w.record.Address(written[i])
		return w.Shards.Delete(ctx, at, name)
	})
	// Errors are ignored, since a record that stays in the state Writing does no harm.
	if err == nil && !w.mayHaveStrays {
		_ = w.Catalog.AbandonStripe(ctx, w.record)
	} else if err == nil {
		w.record.State = catalog.Dead // so that gc deletes those copies
		_ = w.Catalog.SaveStripe(ctx, w.record)
	}
}
