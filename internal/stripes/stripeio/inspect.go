package stripeio

import (
	"context"
	"fmt"

	"nlda/internal/base/parallel"
	"nlda/internal/catalog"
	"nlda/internal/store"
)

// Inspect has the store compute the checksums of a stripe's blocks, and records the shards that are missing or corrupt. It cannot
// detect a block that was changed together with its checksum, so it never clears a recorded defect.
func (s *IO) Inspect(ctx context.Context, record *catalog.Stripe) (*Inspection, error) {
	disks, err := s.Disks(ctx)
	if err != nil {
		return nil, err
	}
	expected := s.label(record).Checksums()
	holders, errs := make([]store.Disk, len(record.Shards)), make([]error, len(record.Shards))
	parallel.For(len(errs), len(errs), func(index int) {
		holders[index] = disks.Holder(record.Shards[index])
		if holders[index].State != store.Up {
			errs[index] = store.ErrDiskDown
			return
		}
		at, name := record.Address(index)
		sums, err := s.Shards.Checksums(ctx, at, name, record.BlockSize)
		if err == nil {
			err = checkSums(sums, expected, index, record.Rows)
		}
		errs[index] = err
	})
	if err := ctx.Err(); err != nil {
		return nil, err
	}

	found, seen := new(Inspection), map[int]bool{}
	for index, err := range errs {
		if isDefect(err) {
			seen[index] = true
		} else if err == nil && record.Shards[index].Defective {
			found.Doubted = append(found.Doubted, index)
		}
	}
	if found.Record, err = s.noteDefects(ctx, record, seen); err != nil {
		return nil, err
	}
	for index, err := range errs {
		if err != nil && holders[index].State != store.Lost && found.Record.Shards[index].Copy == record.Shards[index].Copy {
			found.Problems = append(found.Problems, Problem{index, holders[index].ID, isDefect(err), err})
		}
	}
	return found, nil
}

func checkSums(sums []uint32, expected func(shard, row int) uint32, index, rows int) error {
	for row := range rows {
		if row >= len(sums) {
			return corruptError{fmt.Errorf("it is cut short at block %d", row)}
		} else if sums[row] != expected(index, row) {
			return corruptError{fmt.Errorf("block %d fails its checksum", row)}
		}
	}
	return nil
}

// Inspection is what Inspect has found.
type Inspection struct {
	Record   *catalog.Stripe // including the defects that were found
	Problems []Problem       // except for shards on lost disks
	Doubted  []int           // the shards that are recorded as defective, and yet have the right checksums
}
