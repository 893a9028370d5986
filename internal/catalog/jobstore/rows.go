package jobstore

import (
	"cmp"
	"context"
	"encoding/binary"
	"fmt"
	"time"

	"nlda/internal/catalog/encoding"
	"nlda/internal/catalog/format"
	"nlda/internal/catalog/rowstore"
	"nlda/internal/store"
)

const (
	jobPrefix = "j/"
	// jobPageBits sets how many of a job's rows of one kind share a partition.
	jobPageBits = 10
	// SubmitTime is how long a submission may take. After that, rows that belong to no job are removed.
	SubmitTime = 24 * time.Hour
)

// Row is one of the rows that belong to a job.
type Row[T any, P encoding.RecordOf[T]] struct{ row *rowstore.Row[T, P] }

func jobRow[T any, P encoding.RecordOf[T]](s *Store, id format.JobID, kind string, prefix []byte, index int64) Row[T, P] {
	return Row[T, P]{rowstore.NewRow[T, P](s.rows, partitionOf(id, kind, index), binary.BigEndian.AppendUint64(prefix, uint64(index)))}
}

func partitionOf(id format.JobID, kind string, index int64) string {
	return fmt.Sprintf("%s%s/%s%x", jobPrefix, id, kind, index>>jobPageBits)
}

const unitRows = "u"

// OrderRow returns the row of a job's order, which says what the job is to do. The package that runs jobs defines its type.
func OrderRow[T any, P encoding.RecordOf[T]](s *Store, id format.JobID) Row[T, P] {
	return jobRow[T, P](s, id, "o", nil, 0)
}

// Names returns the row of a page of a job's list.
func (s *Store) Names(id format.JobID, page int64) Row[Names, *Names] {
	return jobRow[Names](s, id, "n", nil, page)
}

// Unit returns the row of a unit.
func (s *Store) Unit(id format.JobID, index int64) Row[Unit, *Unit] {
	return jobRow[Unit](s, id, unitRows, nil, index)
}

// Log returns the row of a page of events. Each claim has its own log, so that a daemon that has lost its claim cannot overwrite
// the log of its successor.
func (s *Store) Log(id format.JobID, claim format.ID, page int64) Row[Log, *Log] {
	return jobRow[Log](s, id, "l", claim[:], page)
}

// Read returns the record, which must be there.
func (r Row[T, P]) Read(ctx context.Context) (P, error) {
	value, err := r.row.Read(ctx)
	if value == nil {
		err = cmp.Or(err, encoding.ErrMissing)
	}
	return value, err
}

// Create stores the record unless the row exists, and reports whether it has stored it.
func (r Row[T, P]) Create(ctx context.Context, value P) (bool, error) {
	return r.row.Swap(ctx, value)
}

// Write stores the record.
func (r Row[T, P]) Write(ctx context.Context, value P) error { return r.row.Write(ctx, value) }

// DropUnits removes the units of a job that has ended.
func (s *Store) DropUnits(ctx context.Context, j *Job) error {
	for index := int64(0); index < j.Units; index += 1 << jobPageBits {
		if err := s.emptyPage(ctx, partitionOf(j.ID, unitRows, index), index); err != nil {
			return err
		}
	}
	return nil
}

// emptyPage removes rows without reading them, since they can be large.
func (s *Store) emptyPage(ctx context.Context, partition string, first int64) error {
	batch := store.Batch{Partition: partition}
	for i := range int64(1 << jobPageBits) {
		batch.Set = append(batch.Set, store.Row{Key: binary.BigEndian.AppendUint64(nil, uint64(first+i))})
	}
	_, err := s.rows.Apply(ctx, batch)
	return err
}
