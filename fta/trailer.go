package fta

import (
	"bytes"
	"context"
	"errors"
	"slices"

	"nlda/internal/base/fault"
	"nlda/internal/catalog"
	"nlda/internal/store"
	"nlda/internal/stripes/stripeio"
	"nlda/stripe"
)

// trailer is what the end of a stripe's stream says about it.
type trailer struct {
	// record is the stripe's, as the shards show it.
	record   *catalog.Stripe
	position catalog.Position
	records  []*catalog.Recovery
	bytes    int64 // that were fetched
}

// whole reports whether the stripe has enough shards to be read whole.
func (t trailer) whole() bool {
	sound := slices.DeleteFunc(slices.Clone(t.record.Shards), func(s catalog.Shard) bool { return s.Defective })
	return len(sound) >= t.record.DataShards
}

// readTrailer reads a stripe's trailer from its shards alone, without the catalog's record of it.
func (a *Archive) readTrailer(ctx context.Context, shards []store.ShardInfo) (t trailer, err error) {
	err = a.stripes.Identify(ctx, shards, func(record *catalog.Stripe) error {
		t = trailer{record: record}
		return t.read(ctx, a)
	})
	return t, err
}

func (t *trailer) read(ctx context.Context, a *Archive) error {
	l := t.record.Layout()
	mem, err := a.pool.Get(ctx, l.BufferSize())
	if err != nil {
		return err
	}
	defer a.pool.Put(mem)
	read := func(at, n int) ([]byte, error) {
		buf, want := stripe.NewBuffer(mem, l), make([]stripe.ShardSet, l.Rows)
		l.Mark(want, at, n)
		result, err := a.stripes.Read(ctx, stripeio.Request{Record: t.record, Want: want, Unsaved: true}, buf)
		if err != nil {
			return nil, err
		}
		t.record, t.bytes = result.Record, t.bytes+result.Bytes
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
	t.record.Data, t.record.Created, t.position = data, written.Unix(), catalog.FooterPosition(footer, l.Capacity(), data+size)
	t.records, err = catalog.ParseRecords(encoded)
	return err
}

// isUnreadable reports whether an error from readTrailer says that the shards which were found are not enough.
func isUnreadable(err error) bool {
	return errors.Is(err, fault.Lost) || errors.Is(err, stripeio.ErrNotOurs)
}
