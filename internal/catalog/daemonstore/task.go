package daemonstore

import (
	"context"
	"time"

	"nlda/internal/catalog/encoding"
	"nlda/internal/catalog/format"
	"nlda/internal/catalog/pass"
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
	return s.runAlone(ctx, name, term, func() (bool, error) { return s.hasRested(ctx, name, every) }, do)
}

// RunShared is RunIfDue for a task whose work is the pass of the same name, and which is also due while that pass is unfinished.
// One process at a time leads the task: it begins the pass, ends it and has its outcome recorded. While the pass is unfinished,
// any other process calls do with leads false, and should then only help.
func (s *Store) RunShared(ctx context.Context, name string, every, term time.Duration, do func(leads bool) error) (bool, error) {
	unfinished := false
	due := func() (bool, error) {
		state, err := pass.New(s.rows).State(ctx, name)
		unfinished = state.Unfinished.Number != 0
		if unfinished || err != nil {
			return unfinished, err
		}
		return s.hasRested(ctx, name, every)
	}
	if led, err := s.runAlone(ctx, name, term, due, func() error { return do(true) }); led || err != nil || !unfinished {
		return led, err
	}
	return true, do(false)
}

func (s *Store) taskRow(name string) *rowstore.Row[TaskRecord, *TaskRecord] {
	return rowstore.NewRow[TaskRecord](s.rows, TaskPartition, []byte(name))
}

func (s *Store) hasRested(ctx context.Context, name string, every time.Duration) (bool, error) {
	record, err := s.taskRow(name).Read(ctx)
	if err != nil && !encoding.IsUnreadable(err) {
		return false, err
	}
	return record == nil || time.Since(time.UnixMilli(record.Done)).Abs() >= every, nil
}

func (s *Store) runAlone(ctx context.Context, name string, term time.Duration, due func() (bool, error), do func() error) (bool, error) {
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
	s.NoteOutcome(ctx, name, failure)
	if err := s.taskRow(name).Write(ctx, &TaskRecord{time.Now().UnixMilli()}); failure == nil {
		failure = err
	}
	return true, failure
}
