package daemonstore

import (
	"context"
	"strings"
	"time"

	"nlda/internal/catalog/encoding"
	"nlda/internal/store"
)

// outcomePartition says how upkeep has gone. Only the metrics depend on it. So its rows have a checksum in place of a seal, one
// that cannot be read counts as absent, and a failure to write one fails nothing else.
const outcomePartition = "outcomes"

const (
	snapshotKey = "snapshot"
	taskPrefix  = "task/"
)

type outcomeRecord struct {
	Succeeded int64 `cbor:"1,keyasint,omitzero"` // Unix milliseconds
	Failed    bool  `cbor:"2,keyasint,omitzero"`
}

func (*outcomeRecord) Validate() error { return nil }

func (r *outcomeRecord) time() time.Time {
	if r.Succeeded == 0 {
		return time.Time{}
	}
	return time.UnixMilli(r.Succeeded)
}

// TaskOutcome is how a task has gone.
type TaskOutcome struct {
	// Succeeded is when a run last ended without an error. It is zero if none has.
	Succeeded time.Time
	// Failed says that the last run ended with an error.
	Failed bool
}

// Outcomes is how the archive's upkeep has gone.
type Outcomes struct {
	// Snapshot is when the catalog's snapshot was last known to be whole and up to date. It is zero if it never was.
	Snapshot time.Time
	// Tasks has the tasks that have ever run, by name.
	Tasks map[string]TaskOutcome
}

// Outcomes returns what NoteSnapshot and NoteOutcome have recorded.
func (s *Store) Outcomes(ctx context.Context) (Outcomes, error) {
	all := Outcomes{Tasks: map[string]TaskOutcome{}}
	for row, err := range store.Rows(ctx, s.rows.Table, outcomePartition, nil, nil) {
		if err != nil {
			return Outcomes{}, err
		}
		record, _ := encoding.OpenSummed[outcomeRecord](row.Value)
		name, isTask := strings.CutPrefix(string(row.Key), taskPrefix)
		switch {
		case record == nil:
		case isTask:
			all.Tasks[name] = TaskOutcome{record.time(), record.Failed}
		case name == snapshotKey:
			all.Snapshot = record.time()
		}
	}
	return all, nil
}

// NoteSnapshot records that a whole snapshot has all the changes that were made before asOf. If the write fails or is overtaken
// by a slower process's, the snapshot only seems older than it is.
func (s *Store) NoteSnapshot(ctx context.Context, asOf time.Time) {
	set := store.Row{Key: []byte(snapshotKey), Value: encoding.WithSum(&outcomeRecord{Succeeded: asOf.UnixMilli()})}
	_, _ = s.rows.Apply(ctx, store.Batch{Partition: outcomePartition, Set: []store.Row{set}})
}

// NoteOutcome records that a run of a task has ended, with the error failure or with nil. A run that was cut short by ctx is not
// recorded. Of two runs that end at once, the one that writes first counts. RunIfDue and RunShared call it themselves.
func (s *Store) NoteOutcome(ctx context.Context, task string, failure error) {
	key := []byte(taskPrefix + task)
	values, err := s.rows.Table.Get(ctx, outcomePartition, key)
	if err != nil || ctx.Err() != nil {
		return
	}
	next := outcomeRecord{Failed: failure != nil}
	if failure == nil {
		next.Succeeded = time.Now().UnixMilli()
	} else if last, _ := encoding.OpenSummed[outcomeRecord](values[0]); last != nil {
		next.Succeeded = last.Succeeded
	}
	_, _ = s.rows.Apply(ctx, store.Batch{
		Partition: outcomePartition, If: []store.Row{{Key: key, Value: values[0]}}, Set: []store.Row{{Key: key, Value: encoding.WithSum(&next)}},
	})
}
