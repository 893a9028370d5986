package catalog

import (
	"context"
	"encoding/binary"
	"iter"

	"nlda/internal/store"
)

const intentRows = "i"

// Intents are the files and directories that a step of a get is about to put in place. They are stored before that happens,
// whereas a unit's receipts are stored after. So if the step never ends, the daemon that takes it over can still tell what the job
// has recalled from what was there before the job.
type Intents struct {
	Receipts []Receipt `cbor:"1,keyasint"`
}

func (*Intents) validate() error { return nil }

// AddIntents stores one page of a claim's intents.
func (c *Catalog) AddIntents(ctx context.Context, id JobID, claim Claim, page int64, intents *Intents) error {
	return jobRow[Intents](c, id, intentRows, binary.BigEndian.AppendUint64(claim.Token[:], uint64(page)), claim.Unit-Lead).Write(ctx, intents)
}

// intentPartitions yields the partitions that can hold intents of a job.
func (c *Catalog) intentPartitions(j *Job) iter.Seq[string] {
	return func(yield func(string) bool) {
		for index := int64(0); index <= j.Units; index += 1 << jobPageBits {
			if !yield(jobRow[Intents](c, j.ID, intentRows, nil, index).row.partition) {
				return
			}
		}
	}
}

// Intents yields the intents of all claims on a job. It passes over a page that cannot be read.
func (c *Catalog) Intents(ctx context.Context, j *Job) iter.Seq2[*Intents, error] {
	return func(yield func(*Intents, error) bool) {
		for partition := range c.intentPartitions(j) {
			box := c.ring.Box(partition)
			for row, err := range store.Rows(ctx, c.table, partition, nil, nil) {
				var page *Intents
				if err == nil {
					page, err = unseal[Intents](box, row.Key, row.Value)
				}
				if !unreadable(err) && !yield(page, err) {
					return
				}
			}
		}
	}
}

// DropIntents removes the intents of a job that has ended.
func (c *Catalog) DropIntents(ctx context.Context, j *Job) error {
	for partition := range c.intentPartitions(j) {
		for {
			rows, err := c.table.Scan(ctx, partition, nil, nil)
			if err != nil {
				return err
			} else if len(rows) == 0 {
				break
			}
			for i := range rows {
				rows[i].Value = nil
			}
			if _, err := c.apply(ctx, store.Batch{Partition: partition, Set: rows}); err != nil {
				return err
			}
		}
	}
	return nil
}
