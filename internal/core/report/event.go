// Package report tells a caller what a call has done: its events, its counts, its progress, and the kind of error that it ends with.
package report

import "nlda/internal/stripes/metrics"

// EventKind says what an Event reports. Later releases may add kinds.
type EventKind string

// The kinds of Event.
const (
	EventDone    EventKind = "done"    // a file was stored, recalled or checked; in a dry run, it would be
	EventSkipped EventKind = "skipped" // a file was already there
	EventResumed EventKind = "resumed" // a file continues where an earlier run stopped, at Size
	EventKept    EventKind = "kept"    // another file was there, and an option said to keep that
	EventRemoved EventKind = "removed" // a put has removed a local file
	EventFailed  EventKind = "failed"
	EventWarning EventKind = "warning"
	EventDamage  EventKind = "damage" // a shard is missing or corrupt
)

// Event is one thing that happened during a call.
type Event struct {
	Kind EventKind
	Path string // the local or archive path, whichever side the event concerns; empty if it concerns no file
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
	// DamagedShards and UnreachableShards count the shards that reads could not use: those that were missing or corrupt, and those
	// that were out of reach.
	DamagedShards     int64
	UnreachableShards int64
	// HealedShards counts the defective shards that were rewritten during a read.
	HealedShards int64
	// Replaced counts those of a put's Files that took the place of another, which went to the trash.
	Replaced int64
	// Kept counts the files that were not copied because of the option Update or IgnoreExisting.
	Kept int64
	// Removed counts the local files that a put has removed.
	Removed int64
}

// Watch lets a caller follow a call. Both fields are optional.
type Watch struct {
	// OnEvent is called for each event, one at a time. The call waits for it.
	OnEvent func(Event)
	Meter   *Meter
}

// CountFiles returns a watch that also counts the files in a daemon's metrics, if it has any.
func CountFiles(recorder *metrics.Recorder, d metrics.Direction, w Watch) Watch {
	if recorder == nil {
		return w
	}
	return Watch{Meter: w.Meter, OnEvent: func(e Event) {
		if e.Kind == EventDone || e.Kind == EventSkipped || e.Kind == EventFailed {
			recorder.File(d, string(e.Kind))
		}
		if w.OnEvent != nil {
			w.OnEvent(e)
		}
	}}
}
