package jobstore

import (
	"context"
	"encoding/binary"
	"iter"

	"nlda/internal/catalog/format"
	"nlda/internal/catalog/rowstore"
	"nlda/internal/store"
)

const intentRows = "i"

// Intents are the files and directories that a step of a get is about to put in place. They are stored before that happens,
// whereas a unit's receipts are stored after. So if the step never ends, the daemon that takes it over can still tell what the job
// has recalled from what was there before the job.
type Intents struct {
	Receipts []Receipt `cbor:"1,keyasint"`
}

// Validate accepts any value.
func (*Intents) Validate() error { return nil }

// AddIntents stores one page of a claim's intents.
func (s *Store) AddIntents(ctx context.Context, id format.JobID, claim Claim, page int64, intents *Intents) error {
	return jobRow[Intents](s, id, intentRows, binary.BigEndian.AppendUint64(claim.Token[:], uint64(page)), claim.Unit-Lead).Write(ctx, intents)
}

// intentPartitions yields the partitions that can hold intents of a job.
func intentPartitions(j *Job) iter.Seq[string] {
	return func(yield func(string) bool) {
		for index := int64(0); index <= j.Units; index += 1 << jobPageBits {
			if !yield(partitionOf(j.ID, intentRows, index)) {
				return
			}
		}
	}
}

// Intents yields the intents of all claims on a job. It passes over a page that cannot be read.
func (s *Store) Intents(ctx context.Context, j *Job) iter.Seq2[*Intents, error] {
	return func(yield func(*Intents, error) bool) {
		for partition := range intentPartitions(j) {
			for page, err := range rowstore.Readable[Intents](ctx, s.rows, partition, nil, nil) {
				if !yield(page, err) {
					return
				}
			}
		}
	}
}

// DropIntents removes the intents of a job that has ended.
func (s *Store) DropIntents(ctx context.Context, j *Job) error {
	for partition := range intentPartitions(j) {
		for {
			rows, err := s.rows.Table.Scan(ctx, partition, nil, nil)
			if err != nil {
				return err
			} else if len(rows) == 0 {
				break
			}
			for i := range rows {
				rows[i].Value = nil
			}
			if _, err := s.rows.Apply(ctx, store.Batch{Partition: partition, Set: rows}); err != nil {
				return err
			}
		}
	}
	return nil
}
