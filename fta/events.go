package fta

import (
	"nlda/internal/base/fault"
	"nlda/internal/core/report"
	"nlda/internal/stripes/revision"
)

// Kinds of error, for errors.Is. A path that the archive lacks gives fs.ErrNotExist.
var (
	// ErrInvalid means that the request or the config is wrong, and nothing was done.
	ErrInvalid = fault.Invalid
	// ErrPartial means that some files failed, each with an Event, and the rest are done.
	ErrPartial = fault.Partial
	// ErrLost means that stored data is unrecoverable or forged.
	ErrLost = fault.Lost
	// ErrUnavailable means that the call should be repeated: it was cancelled, or too many disks are down.
	ErrUnavailable = fault.Unavailable
	// ErrDenied means that permission was denied for all of the work, or that the key is wrong or missing.
	ErrDenied = fault.Denied
	// ErrOutdated means that the catalog lacks changes that were acknowledged: it is an old copy, or has been replaced by a rebuild.
	ErrOutdated = revision.ErrOutdated
)

// EventKind says what kind of thing an Event reports. Later releases may add values.
type EventKind = report.EventKind

// Event is one thing that happened during a call. See [report.Event].
type Event = report.Event

// Summary counts what a call did. See [report.Summary].
type Summary = report.Summary

// Watch lets a caller follow a call. See [report.Watch].
type Watch = report.Watch

// Meter shows how far a call has come. See [report.Meter].
type Meter = report.Meter

// Progress is one reading of a Meter. See [report.Progress].
type Progress = report.Progress

// The values of EventKind.
const (
	EventDone    = report.EventDone    // a file was stored, recalled or checked; in a dry run, it would be
	EventSkipped = report.EventSkipped // a file was already there
	EventResumed = report.EventResumed // a file continues where an earlier run stopped, at Size
	EventKept    = report.EventKept    // another file was there, and an option said to keep that
	EventRemoved = report.EventRemoved // a put has removed a local file
	EventFailed  = report.EventFailed
	EventWarning = report.EventWarning
	EventDamage  = report.EventDamage // a shard is missing or corrupt
)
