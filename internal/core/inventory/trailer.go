// Package inventory finds out what is really on the disks, without taking the catalog's word for it.
package inventory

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

// Stores is what this package needs of an open archive to read a stripe that has no stripe record.
type Stores interface {
	Catalog() *catalog.Catalog
	Stripes() *stripeio.IO
	Pool() *stripeio.Pool
}

// Trailer is what the end of a stripe's stream says about it.
type Trailer struct {
	// Record is the stripe record, as reconstructed from the shards.
	Record   *catalog.Stripe
	Position catalog.Position
	Records  []*catalog.Recovery
	Bytes    int64 // that were fetched
}

// Whole reports whether the stripe has enough shards to be read whole.
func (t Trailer) Whole() bool {
	sound := slices.DeleteFunc(slices.Clone(t.Record.Shards), func(s catalog.Shard) bool { return s.Defective })
	return len(sound) >= t.Record.DataShards
}

// ReadTrailer reads a stripe's trailer from its shards alone, without the catalog's record of it.
func ReadTrailer(ctx context.Context, a Stores, shards []store.ShardInfo) (t Trailer, err error) {
	err = a.Stripes().Identify(ctx, shards, func(record *catalog.Stripe) error {
		t = Trailer{Record: record}
		return t.read(ctx, a)
	})
	return t, err
}

func (t *Trailer) read(ctx context.Context, a Stores) error {
	l := t.Record.Layout()
	mem, err := a.Pool().Get(ctx, l.BufferSize())
	if err != nil {
		return err
	}
	defer a.Pool().Put(mem)
	read := func(at, n int) ([]byte, error) {
		buf, want := stripe.NewBuffer(mem, l), make([]stripe.ShardSet, l.Rows)
		l.Mark(want, at, n)
		result, err := a.Stripes().Read(ctx, stripeio.Request{Record: t.Record, Want: want, Unsaved: true}, buf)
		if err != nil {
			return nil, err
		}
		t.Record, t.Bytes = result.Record, t.Bytes+result.Bytes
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
	t.Record.Data, t.Record.Created, t.Position = data, written.Unix(), catalog.FooterPosition(footer, l.Capacity(), data+size)
	t.Records, err = catalog.ParseRecords(encoded)
	return err
}

// IsUnreadable reports whether an error from ReadTrailer says that the shards which were found are not enough to read the stripe.
func IsUnreadable(err error) bool {
	return errors.Is(err, fault.Lost) || errors.Is(err, stripeio.ErrNotOurs)
}

// MissingStripe is the stripe id that a rebuild gives to a piece whose data it has not found. No real stripe has this id.
var MissingStripe = stripe.ID{15: 1}
