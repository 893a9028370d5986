package daemonstore

import (
	"context"
	"time"

	"nlda/internal/catalog/encoding"
	"nlda/internal/catalog/format"
	"nlda/internal/catalog/rowstore"
)

// TaskPartition has a sealed row for each scheduled task, under the task's name.
const TaskPartition = "chores"

// TaskRecord says when a scheduled task last ended.
type TaskRecord struct {
	Done int64 `cbor:"1,keyasint"` // Unix milliseconds
}

// Validate accepts any value.
func (*TaskRecord) Validate() error { return nil }

// RunIfDue runs a scheduled task, unless another process is running it or its last run ended within the interval every. It reports
// whether it ran. A run that is cut short by ctx is not recorded, so another process takes the task up.
func (s *Store) RunIfDue(ctx context.Context, name string, every, term time.Duration, do func() error) (bool, error) {
	last := rowstore.NewRow[TaskRecord](s.rows, TaskPartition, []byte(name))
	due := func() (bool, error) {
		record, err := last.Read(ctx)
		if err != nil && !encoding.IsUnreadable(err) {
			return false, err
		}
		return record == nil || time.Since(time.UnixMilli(record.Done)).Abs() >= every, nil
	}
	if is, err := due(); !is {
		return false, err
	}
	release, err := s.leases.Take(ctx, format.DerivedID(format.SystemID, name, format.Version{}), term)
	if release == nil {
		return false, err
	}
	defer release()
	if is, err := due(); !is {
		return false, err
	}
	failure := do()
	if err := last.Write(ctx, &TaskRecord{time.Now().UnixMilli()}); failure == nil {
		failure = err
	}
	return true, failure
}
