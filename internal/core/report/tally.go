package report

import (
	"context"
	"errors"
	"io/fs"
	"sync"

	"nlda/internal/base/fault"
	"nlda/internal/catalog"
	"nlda/internal/stripes/stripeio"
	"nlda/stripe"
)

// Tally gathers the outcome of a call from all its goroutines.
type Tally struct {
	onEvent func(Event)
	meter   *Meter
	// mayBeMissing is set if a source that does not exist is not to count as a failure.
	mayBeMissing bool

	mu        sync.Mutex
	summary   Summary
	kinds     map[error]int64 // failures, by their kind
	warned    map[string]bool
	succeeded bool
}

// NewTally returns a tally that passes events and progress on to a watch.
func NewTally(w Watch) *Tally {
	t := &Tally{onEvent: w.OnEvent, meter: w.Meter, kinds: map[error]int64{}, warned: map[string]bool{}}
	if t.meter == nil {
		t.meter = new(Meter)
	}
	return t
}

// Meter returns the writer of the call's meter.
func (t *Tally) Meter() MeterWriter { return MeterWriter{t.meter} }

// IgnoreMissingSources makes FailSource ignore a source that does not exist. Call it before the work begins.
func (t *Tally) IgnoreMissingSources() { t.mayBeMissing = true }

// Add adds to the counts without reporting an event.
func (t *Tally) Add(more Summary) {
	t.mu.Lock()
	defer t.mu.Unlock()
	s := &t.summary
	s.Files += more.Files
	s.Dirs += more.Dirs
	s.Bytes += more.Bytes
	s.Skipped += more.Skipped
	s.Failed += more.Failed
	s.Warnings += more.Warnings
	s.DamagedShards += more.DamagedShards
	s.UnreachableShards += more.UnreachableShards
	s.HealedShards += more.HealedShards
	s.Replaced += more.Replaced
	s.Kept += more.Kept
	s.Removed += more.Removed
}

// NoteSuccess is for a call that counts no files. It says that a part of the work has succeeded, so that any failures make
// the result fault.Partial, rather than "nothing was found" or "nothing was done".
func (t *Tally) NoteSuccess() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.succeeded = true
}

// Summary returns the counts so far.
func (t *Tally) Summary() Summary {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.summary
}

// Failures returns how many files have failed so far.
func (t *Tally) Failures() int64 { return t.Summary().Failed }

// Event counts an event, and passes it on.
func (t *Tally) Event(e Event) {
	t.mu.Lock()
	defer t.mu.Unlock()
	switch e.Kind {
	case EventDone:
		t.summary.Files++
		t.meter.files.Add(1)
	case EventSkipped:
		t.summary.Skipped++
		t.meter.files.Add(1)
	case EventKept:
		t.summary.Kept++
		t.meter.files.Add(1)
	case EventRemoved:
		t.summary.Removed++
	case EventFailed:
		t.summary.Failed++
	case EventWarning:
		t.summary.Warnings++
	case EventDamage:
		t.summary.DamagedShards++
	case EventResumed:
	}
	if t.onEvent != nil {
		t.onEvent(e)
	}
}

// Done reports that a file is done, or a directory with all that is in it.
func (t *Tally) Done(path string, e *catalog.Entry) {
	t.Event(Event{Kind: EventDone, Path: path, Size: e.Size})
	if e.IsDir() {
		t.Add(Summary{Files: -1, Dirs: 1})
	}
}

// Warn reports a warning about a file or, with an empty path, about the call.
func (t *Tally) Warn(path string, err error) {
	t.Event(Event{Kind: EventWarning, Path: path, Err: err})
}

// WarnOnce is Warn for a problem with the stores, which a call meets again with each stripe. It gives each message once, and
// at most 100 of them.
func (t *Tally) WarnOnce(err error) {
	const most = 100
	t.mu.Lock()
	fresh := !t.warned[err.Error()] && len(t.warned) < most
	if fresh {
		t.warned[err.Error()] = true
	}
	t.mu.Unlock()
	if fresh {
		t.Warn("", err)
	}
}

// NoteProblems reports the shards that a read of a stripe could not use. A defect is an event, and an unreachable shard is only
// counted.
func (t *Tally) NoteProblems(id stripe.ID, problems []stripeio.Problem) {
	for _, p := range problems {
		if p.Defect {
			t.Event(Event{Kind: EventDamage, Err: p.Describe(id)})
		} else {
			t.Add(Summary{UnreachableShards: 1})
		}
	}
}

// errNoSource marks the failure of a source that does not exist.
var errNoSource = errors.New("no such source")

// Fail reports that a file has failed. The call goes on with the others.
func (t *Tally) Fail(path string, err error) {
	t.mu.Lock()
	for _, kind := range []error{fault.Lost, fault.Denied, fault.Unavailable, errNoSource, fs.ErrPermission} {
		if errors.Is(err, kind) {
			t.kinds[kind]++
			break
		}
	}
	t.mu.Unlock()
	t.Event(Event{Kind: EventFailed, Path: path, Err: err})
}

// FailSource is Fail for a path that the caller named.
func (t *Tally) FailSource(path string, err error) {
	if errors.Is(err, fs.ErrNotExist) {
		if t.mayBeMissing {
			return
		}
		err = fault.Mark(errNoSource, err)
	}
	t.Fail(path, err)
}

// Result returns the call's summary and error. The error combines err, which ended the call if it is not nil, with the failures of
// single files. Lost data takes precedence over every other kind of error.
func (t *Tally) Result(ctx context.Context, err error) (Summary, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	s := t.summary
	err = ExplainStop(ctx, err)
	switch lost := t.kinds[fault.Lost]; {
	case lost > 0 && err != nil:
		return s, fault.Errorf(fault.Lost, "%s cannot be recovered; and %w", files(lost), err)
	case lost > 0:
		return s, fault.Errorf(fault.Lost, "%s cannot be recovered", files(lost))
	case err != nil || s.Failed == 0:
		return s, err
	case t.kinds[fault.Denied] > 0:
		return s, fault.Errorf(fault.Denied, "%s failed, some for want of a key", files(s.Failed))
	case t.kinds[fault.Unavailable] > 0:
		return s, fault.Errorf(fault.Unavailable, "%s failed for now: run the same command again, when any disks that are down are back",
			files(s.Failed))
	case t.succeeded || s.Files+s.Dirs+s.Skipped+s.Kept > 0:
	case t.kinds[errNoSource] == s.Failed:
		return s, fault.Errorf(fs.ErrNotExist, "nothing was found")
	case t.kinds[fs.ErrPermission] == s.Failed:
		return s, fault.Errorf(fault.Denied, "nothing was done, for want of permission")
	}
	return s, fault.Errorf(fault.Partial, "%s failed", files(s.Failed))
}

func files(n int64) string { return Plural(n, "file", "files") }
