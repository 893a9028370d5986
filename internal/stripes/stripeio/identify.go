package stripeio

import (
	"context"
	"errors"
	"slices"

	"nlda/internal/catalog"
	"nlda/internal/store"
	"nlda/stripe"
)

// ReadLabel reads the label from a shard's first block header. The label is not authenticated until a cell of the stripe has been
// opened.
func ReadLabel(ctx context.Context, shards store.Shards, info store.ShardInfo) (stripe.Label, error) {
	block := make([]byte, stripe.MinShardSize)
	n, err := shards.Read(ctx, info.Location, info.Name, 0, block)
	if err != nil {
		return stripe.Label{}, err
	}
	label, index, _, err := stripe.ParseHeader(block[:n])
	if err == nil && (label.ID != info.Name.Stripe || index != int(info.Name.Index)) {
		err = errors.New("it has the header of another shard")
	}
	return label, err
}

// Identify makes a stripe record from the stripe's shards alone, and calls try with it. The shards' labels may disagree, so if
// try fails, Identify calls it again for each other label. If every call fails, it returns the first error.
func (s *IO) Identify(ctx context.Context, found []store.ShardInfo, try func(*catalog.Stripe) error) error {
	var tried []stripe.Label
	var failure error
	for _, info := range found {
		label, err := ReadLabel(ctx, s.Shards, info)
		if err != nil || label.Archive != s.Ring.Archive() || slices.Contains(tried, label) {
			continue
		}
		tried = append(tried, label)
		if err = try(s.recordFrom(ctx, label, found)); err == nil || ctx.Err() != nil {
			return err
		} else if failure == nil {
			failure = err
		}
	}
	if failure == nil {
		failure = errors.Join(ErrNotOurs, ctx.Err())
	}
	return failure
}

// ErrNotOurs means that no shard of a stripe has a header of this archive.
var ErrNotOurs = errors.New("none of its shards has a header of this archive")

func (s *IO) recordFrom(ctx context.Context, label stripe.Label, found []store.ShardInfo) *catalog.Stripe {
	l := label.Layout
	record := &catalog.Stripe{
		ID: label.ID, State: catalog.Live, Key: label.Key, DataShards: l.DataShards, BlockSize: l.BlockSize, Rows: l.Rows,
		Shards: slices.Repeat([]catalog.Shard{{Defective: true}}, l.Shards()),
	}
	for i, info := range found {
		index := int(info.Name.Index)
		if index >= l.Shards() || !record.Shards[index].Defective {
			continue
		}
		shard := catalog.Shard{Disk: info.Location.Disk, Slot: info.Location.Slot, Copy: info.Name.Copy, Defective: info.Size < int64(l.ShardSize())}
		// A repair may have left the corrupt copy of a shard beside the sound one.
		if !shard.Defective && i+1 < len(found) && found[i+1].Name.Index == info.Name.Index {
			shard.Defective = s.checkCopy(ctx, record, info.Location, info.Name) != nil
		}
		record.Shards[index] = shard
	}
	return record
}
