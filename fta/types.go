package fta

import (
	"nlda/internal/core/access"
	"nlda/internal/core/report"
	"nlda/internal/core/selection"
)

// EventKind says what an Event tells of.
type EventKind = report.EventKind

// Event is one thing that happened during a call.
type Event = report.Event

// Summary counts what a call did.
type Summary = report.Summary

// Watch lets a caller follow a call.
type Watch = report.Watch

// Meter shows how far a call has come.
type Meter = report.Meter

// Progress is one reading of a Meter.
type Progress = report.Progress

// The values of EventKind.
const (
	EventDone    = report.EventDone    // a file was stored, recalled or checked; in a dry run, it would be
	EventSkipped = report.EventSkipped // a file was already there
	EventResumed = report.EventResumed // a file continues where an earlier run stopped, at Size
	EventFailed  = report.EventFailed
	EventWarning = report.EventWarning
	EventDamage  = report.EventDamage // a shard is missing or corrupt
)

// Selection says which files a call works on, and what they are called on the other side.
type Selection = selection.Selection

// Caller is who a daemon makes calls for.
type Caller = access.Caller
