// Package jobstore keeps jobs in the catalog: the state of each, which daemons change by compare-and-swap, and its order,
// list of sources, units, intents and log. It stores them, and does none of their work.
package jobstore

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"iter"
	mathrand "math/rand/v2"
	"strings"
	"time"

	"nlda/internal/base/fault"
	"nlda/internal/catalog/encoding"
	"nlda/internal/catalog/format"
	"nlda/internal/catalog/keystate"
	"nlda/internal/catalog/rowstore"
	"nlda/internal/store"
)

const (
	jobsPartition = "jobs"
	openJob       = 'a'
	endedJob      = 'z'
)

// Store is the jobs of a catalog. It is safe for concurrent use.
type Store struct {
	rows rowstore.Store
	keys *keystate.State
}

// New returns the jobs that are kept in rows.
func New(rows rowstore.Store, keys *keystate.State) *Store { return &Store{rows, keys} }

// Owns reports whether a partition of the catalog is one of this package's. All rows of those are sealed, with the partition as the scope.
func Owns(partition string) bool {
	return partition == jobsPartition || strings.HasPrefix(partition, jobPrefix)
}

// ErrNoJob means that there is no job with some id.
var ErrNoJob = fault.Errorf(fs.ErrNotExist, "there is no such job")

func (j *Job) key() []byte {
	if j.Ended != 0 {
		return append([]byte{endedJob}, j.ID[:]...)
	}
	return append([]byte{openJob}, j.ID[:]...)
}

func (s *Store) readJob(ctx context.Context, id format.JobID) (*Job, store.Row, error) {
	keys := [][]byte{(&Job{ID: id}).key(), (&Job{ID: id, Ended: 1}).key()}
	values, err := s.rows.Table.Get(ctx, jobsPartition, keys...)
	for i, value := range values {
		if value != nil && err == nil {
			j, err := encoding.Unseal[Job](s.rows.Ring.Box(jobsPartition), keys[i], value)
			return j, store.Row{Key: keys[i], Value: value}, err
		}
	}
	if err == nil {
		err = ErrNoJob
	}
	return nil, store.Row{}, err
}

// Get reads a job.
func (s *Store) Get(ctx context.Context, id format.JobID) (*Job, error) {
	j, _, err := s.readJob(ctx, id)
	return j, err
}

func (s *Store) writeJob(ctx context.Context, j *Job, old store.Row) (bool, error) {
	key := j.key()
	batch := store.Batch{Partition: jobsPartition, If: []store.Row{old}, Set: []store.Row{{Key: key, Value: encoding.Seal(s.rows.Ring.Box(jobsPartition), key, j)}}}
	if key[0] != old.Key[0] {
		batch.Set = append(batch.Set, store.Row{Key: old.Key})
	}
	if err := s.keys.CheckKeys(ctx); err != nil {
		return false, err
	}
	return s.rows.Apply(ctx, batch)
}

// Add stores a new job. Its order must be stored first.
func (s *Store) Add(ctx context.Context, j *Job) error {
	added, err := s.writeJob(ctx, j, store.Row{Key: j.key()})
	if err == nil && !added {
		err = fmt.Errorf("there is a job %s already", j.ID)
	}
	return err
}

// Update changes a job that has not ended, and returns it as it then is. change reports whether it has changed anything,
// and may be called more than once.
func (s *Store) Update(ctx context.Context, id format.JobID, change func(*Job) bool) (j *Job, changed bool, err error) {
	for try := range rowstore.MaxTries {
		j, old, err := s.readJob(ctx, id)
		if err != nil || j.Ended != 0 || !change(j) {
			return j, false, err
		}
		if done, err := s.writeJob(ctx, j, old); done || err != nil {
			return j, done, err
		}
		time.Sleep(mathrand.N(time.Duration(try+1) * time.Millisecond))
	}
	return nil, false, fault.Errorf(fault.Unavailable, "other movers kept changing job %s", id)
}

// List yields the open jobs or, with ended, the ended ones, oldest first. It skips any that cannot be read.
func (s *Store) List(ctx context.Context, ended bool) iter.Seq2[*Job, error] {
	kind := byte(openJob)
	if ended {
		kind = endedJob
	}
	return rowstore.Readable[Job](ctx, s.rows, jobsPartition, []byte{kind}, []byte{kind + 1})
}

// Forget removes the jobs that ended longer ago than age, and the rows that belong to no job.
func (s *Store) Forget(ctx context.Context, age time.Duration) error {
	for j, err := range s.List(ctx, true) {
		if err == nil && time.Since(time.UnixMilli(j.Ended)) > age {
			_, err = s.rows.Apply(ctx, store.Batch{Partition: jobsPartition, Set: []store.Row{{Key: j.key()}}})
		}
		if err != nil {
			return err
		}
	}
	for partition, err := range s.rows.Table.Partitions(ctx, jobPrefix) {
		if err != nil {
			return err
		}
		digits, _, _ := strings.Cut(strings.TrimPrefix(partition, jobPrefix), "/")
		id, ok := format.ParseJobID(digits)
		if !ok || time.Since(id.Time()) < SubmitTime {
			continue
		}
		if _, err := s.Get(ctx, id); !errors.Is(err, ErrNoJob) {
			continue
		}
		for row, err := range store.Rows(ctx, s.rows.Table, partition, nil, nil) {
			if err == nil {
				_, err = s.rows.Apply(ctx, store.Batch{Partition: partition, Set: []store.Row{{Key: row.Key}}})
			}
			if err != nil {
				return err
			}
		}
	}
	return nil
}
