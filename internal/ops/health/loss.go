package health

import (
	"context"
	"slices"

	"nlda/internal/catalog"
	"nlda/internal/store"
	"nlda/internal/stripes/stripeio"
)

// Loss describes the shards that are given up when some disks are declared lost.
type Loss struct {
	Disks         []string
	Shards, Bytes int64
	Stripes       int64 // that gain a defect
	// AtMost says that Stripes is only an upper bound, as it is for several disks of a large archive.
	AtMost bool
	// Unrecoverable counts the stripes that are left with more defects than parity shards, and did not have that before.
	Unrecoverable int64
	// Unknown counts the stripes whose records are damaged, so that it cannot be told what they lose.
	Unknown int64
}

// lossOf reads every stripe's record only if the census cannot rule out that the loss leaves a stripe beyond repair.
func lossOf(ctx context.Context, a Archive, ids []store.DiskID) (Loss, error) {
	loss, known, err := lossByCensus(ctx, a, ids)
	if err == nil && !known {
		loss, err = lossByRecords(ctx, a, ids)
	}
	for _, id := range ids {
		loss.Disks = append(loss.Disks, string(id))
	}
	return loss, err
}

func lossByCensus(ctx context.Context, a Archive, ids []store.DiskID) (loss Loss, known bool, err error) {
	r, known, err := readCensus(ctx, a, anyAge)
	if !known {
		return loss, false, err
	}
	v, err := a.Census().View(ctx)
	if err != nil {
		return loss, false, err
	}
	ids = slices.DeleteFunc(slices.Clone(ids), func(id store.DiskID) bool { return slices.Contains(v.Basis().Lost, id) })
	var most int64
	for _, id := range ids {
		load := r.Counts.Disks[id]
		shards := load.Shards - load.Defective
		loss.Shards, loss.Bytes = loss.Shards+shards, loss.Bytes+load.Bytes-load.DefectiveBytes
		loss.Stripes, most = loss.Stripes+shards-load.Doubled, max(most, shards-load.Doubled)
	}
	loss.Stripes, loss.Unknown = min(loss.Stripes, r.Counts.Stripes), r.Counts.Damaged
	loss.AtMost = loss.Stripes > most
	return loss, r.Survives(v.Basis(), ids) && (!loss.AtMost || !r.Counts.IsSmall()), nil
}

func lossByRecords(ctx context.Context, a Archive, ids []store.DiskID) (loss Loss, err error) {
	disks, err := a.Stripes().Disks(ctx)
	if err != nil {
		return loss, err
	}
	for record, err := range a.Catalog().Stripes(ctx) {
		if catalog.IsBadStripe(err) {
			loss.Unknown++
			continue
		} else if err != nil {
			return loss, err
		}
		before, more := 0, 0
		for _, shard := range record.Shards {
			if holder := disks.Holder(shard); stripeio.ConditionOn(shard, holder) == stripeio.Defective {
				before++
			} else if slices.Contains(ids, holder.ID) {
				more++
			}
		}
		if !record.Holds() || more == 0 {
			continue
		}
		loss.Stripes, loss.Shards, loss.Bytes = loss.Stripes+1, loss.Shards+int64(more), loss.Bytes+int64(more*record.Layout().ShardSize())
		if parity := record.Layout().ParityShards; before <= parity && before+more > parity {
			loss.Unrecoverable++
		}
	}
	return loss, nil
}
