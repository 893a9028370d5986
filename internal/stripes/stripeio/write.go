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
	// A write is moved off a slow disk after so many times Hedge: it costs an orphan, where a hedged read costs nothing.
	writePatience = 6
	hedgedRounds  = 3
	// mostRounds is besides those in which a disk refuses a shard, and so is out for good.
	mostRounds = 20
)

// Fresh describes a stripe that is about to be written.
type Fresh struct {
	ID     stripe.ID  // which must be new
	Writer catalog.ID // the lease that its writer holds
	Data   int        // the length of the file data at the start of its stream
}

// Write seals and codes the stream in buf, which it uses up, and makes it a live stripe.
// A shard that one disk refuses goes to another.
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
			// From here on nothing is taken back: even after an error, the stripe may have become live.
			record.State = catalog.Live
			err = s.Catalog.SaveStripe(ctx, record)
		} else if !errors.Is(err, catalog.ErrChanged) {
			w.abandon(ctx)
		}
		if w.rounds++; !errors.Is(err, catalog.ErrChanged) || w.rounds > mostRounds+len(w.refused) {
			return err
		}
		if err := w.catchUp(ctx); err != nil {
			return err
		}
	}
}

// catchUp deals with a record that another has changed: a collector that has killed it, a drain that wants its disks looked
// at again, or a reseal.
func (w *writer) catchUp(ctx context.Context) error {
	now, err := w.Catalog.Stripe(ctx, w.record.ID)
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
	record    *catalog.Stripe
	shard     func(index int) []byte
	warn      func(error)
	announced bool
	unsure    bool // a write has failed that may yet land
	rounds    int
	written   stripe.ShardSet
	refused   map[store.DiskID]error
}

func (w *writer) writeShards(ctx context.Context) error {
	for {
		if w.announced { // a drain either finds the record, or has marked its disks by now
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
		w.announced = true
		if err := w.writeRound(ctx, p); err != nil {
			return err
		}
	}
	for disk, cause := range w.refused {
		w.warn(fmt.Errorf("disk %s did not take a shard: %w", disk, cause))
	}
	return nil
}

// writeRound writes the pending shards side by side. It gives up on the last few if they are late, and other disks
// are free to take them.
func (w *writer) writeRound(ctx context.Context, p plan) error {
	if w.rounds++; w.rounds > mostRounds+len(w.refused) {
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
	late := newAlarm(writePatience*w.Hedge, w.Hedge > 0)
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
			w.unsure = w.unsure || o.err != nil && !errors.Is(o.err, store.ErrFull)
			switch shard.Slot = o.slot; {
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
	// An unfinished record harms nothing, so neither of these has to succeed.
	if err == nil && !w.unsure {
		_ = w.Catalog.AbandonStripe(ctx, w.record)
	} else if err == nil {
		w.record.State = catalog.Dead // which tells gc that a shard that lands later is garbage
		_ = w.Catalog.SaveStripe(ctx, w.record)
	}
}
