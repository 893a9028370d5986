package fta

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"sync"
	"sync/atomic"

	"nlda/internal/base/fault"
	"nlda/internal/stripes/stripeio"
	"nlda/stripe"
)

// EventKind says what an Event tells of. Later releases may add kinds.
type EventKind string

// The kinds of Event.
const (
	EventDone    EventKind = "done"    // a file was stored, recalled or checked; in a dry run, it would be
	EventSkipped EventKind = "skipped" // a file was already there
	EventResumed EventKind = "resumed" // a file continues where an earlier run stopped, at Size
	EventFailed  EventKind = "failed"
	EventWarning EventKind = "warning"
	EventDamage  EventKind = "damage" // a shard is missing or corrupt
)

// Event is one thing that happened during a call.
type Event struct {
	Kind EventKind
	Path string // the file, as it is called on the side that the event concerns; empty if it concerns none
	Size int64
	Err  error // of a failure, a warning or damage
}

// Summary counts what a call did.
type Summary struct {
	Files    int64 // everything but directories
	Dirs     int64
	Bytes    int64 // moved or checked, which leaves out holes
	Skipped  int64
	Failed   int64
	Warnings int64
	// Shards that a read had to do without.
	DamagedShards     int64
	UnreachableShards int64
	// HealedShards were defective, and have been rewritten.
	HealedShards int64
}

// Watch lets a caller follow a call. Both fields are optional.
type Watch struct {
	// OnEvent is called for each event, one at a time. The call waits for it.
	OnEvent func(Event)
	Meter   *Meter
}

// Meter shows how far a call has come. It can be read from any goroutine.
type Meter struct {
	files, bytes, total atomic.Int64
	sized               atomic.Bool
}

// Progress is one reading of a Meter.
type Progress struct {
	Files, Bytes int64 // a call that works on stripes counts those as files
	// TotalBytes is an estimate of what Bytes will come to, or -1 while there is none.
	TotalBytes int64
}

// Read returns the progress so far.
func (m *Meter) Read() Progress {
	p := Progress{Files: m.files.Load(), Bytes: m.bytes.Load(), TotalBytes: -1}
	if m.sized.Load() {
		p.TotalBytes = max(m.total.Load(), p.Bytes)
	}
	return p
}

// Set makes the meter show a reading from another, as when the call runs in another process.
func (m *Meter) Set(p Progress) {
	m.files.Store(p.Files)
	m.bytes.Store(p.Bytes)
	m.total.Store(p.TotalBytes)
	m.sized.Store(p.TotalBytes >= 0)
}

func (m *Meter) setTotal(bytes int64) {
	m.total.Add(bytes)
	m.sized.Store(true)
}

// tally gathers the outcome of a call from all its goroutines.
type tally struct {
	onEvent func(Event)
	meter   *Meter
	// mayBeMissing makes a source that does not exist no failure.
	mayBeMissing bool

	mu      sync.Mutex
	summary Summary
	kinds   map[error]int64 // failures, by their kind
	warned  map[string]bool
}

func newTally(w Watch) *tally {
	t := &tally{onEvent: w.OnEvent, meter: w.Meter, kinds: map[error]int64{}, warned: map[string]bool{}}
	if t.meter == nil {
		t.meter = new(Meter)
	}
	return t
}

func (t *tally) count(change func(*Summary)) {
	t.mu.Lock()
	defer t.mu.Unlock()
	change(&t.summary)
}

// failures returns how many files have failed so far.
func (t *tally) failures() int64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.summary.Failed
}

func (t *tally) event(e Event) {
	t.mu.Lock()
	defer t.mu.Unlock()
	switch e.Kind {
	case EventDone:
		t.summary.Files++
		t.meter.files.Add(1)
	case EventSkipped:
		t.summary.Skipped++
		t.meter.files.Add(1)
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

// done reports a file or, with all that is in it, a directory.
func (t *tally) done(n node) {
	t.event(Event{Kind: EventDone, Path: n.path, Size: n.entry.Size})
	if n.entry.IsDir() {
		t.count(func(s *Summary) { s.Files, s.Dirs = s.Files-1, s.Dirs+1 })
	}
}

func (t *tally) warn(path string, err error) {
	t.event(Event{Kind: EventWarning, Path: path, Err: err})
}

// warnOnce is for trouble with the stores, which each stripe meets anew.
func (t *tally) warnOnce(err error) {
	const most = 100
	fresh := false
	t.count(func(*Summary) {
		if fresh = !t.warned[err.Error()] && len(t.warned) < most; fresh {
			t.warned[err.Error()] = true
		}
	})
	if fresh {
		t.warn("", err)
	}
}

func (t *tally) noteProblems(id stripe.ID, problems []stripeio.Problem) {
	for _, p := range problems {
		if p.Defect {
			t.event(Event{Kind: EventDamage, Err: p.Describe(id)})
		} else {
			t.count(func(s *Summary) { s.UnreachableShards++ })
		}
	}
}

// errNoSource marks the failure of a source that does not exist.
var errNoSource = errors.New("no such source")

func (t *tally) fail(path string, err error) {
	t.count(func(*Summary) {
		for _, kind := range []error{fault.Lost, fault.Denied, fault.Unavailable, errNoSource, fs.ErrPermission} {
			if errors.Is(err, kind) {
				t.kinds[kind]++
				break
			}
		}
	})
	t.event(Event{Kind: EventFailed, Path: path, Err: err})
}

// failSource is fail for a path that the caller named.
func (t *tally) failSource(path string, err error) {
	if errors.Is(err, fs.ErrNotExist) {
		if t.mayBeMissing {
			return
		}
		err = fault.Mark(errNoSource, err)
	}
	t.fail(path, err)
}

// result turns what happened, and the error that ended the call if any, into what the call returns.
func (t *tally) result(ctx context.Context, err error) (Summary, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	s := t.summary
	err = explainStop(ctx, err)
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
		return s, fault.Errorf(fault.Unavailable, "%s failed for now: run the same command again, when any disks that are down are back", files(s.Failed))
	case s.Files+s.Dirs+s.Skipped > 0:
	case t.kinds[errNoSource] == s.Failed:
		return s, fault.Errorf(fs.ErrNotExist, "nothing was found")
	case t.kinds[fs.ErrPermission] == s.Failed:
		return s, fault.Errorf(fault.Denied, "nothing was done, for want of permission")
	}
	return s, fault.Errorf(fault.Partial, "%s failed", files(s.Failed))
}

// explainStop gives an error that ends a call the kind and the words that its caller goes by.
func explainStop(ctx context.Context, err error) error {
	if errors.Is(err, errForbidden) {
		return fault.Mark(fault.Denied, err)
	}
	if isStop(err) {
		return fault.Errorf(fault.Unavailable, "stopped early (%w): run the same command again to finish", cmp.Or(context.Cause(ctx), err))
	}
	return err
}

func files(n int64) string { return plural(n, "file", "files") }

func plural(n int64, one, many string) string {
	if n == 1 {
		return "1 " + one
	}
	return fmt.Sprint(n, " ", many)
}
