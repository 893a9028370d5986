package jsonout

import (
	"time"

	"nlda/fta"
)

// Event is an element of the "events" of a report.
type Event struct {
	Event fta.EventKind `json:"event"`
	PathFields
	Size   int64  `json:"size"`
	Stripe string `json:"stripe,omitempty"`
	Reason string `json:"reason,omitempty"`
	Error  string `json:"error,omitempty"`
}

// Ending has the fields that every report ends with.
type Ending struct {
	DryRun   bool    `json:"dry_run"`
	Seconds  float64 `json:"seconds"`
	ExitCode int     `json:"exit_code"`
	Error    string  `json:"error,omitempty"`
}

// Summary has the counts that a command on files reports.
type Summary struct {
	Files             int64 `json:"files"`
	Directories       int64 `json:"directories"`
	Bytes             int64 `json:"bytes"`
	Skipped           int64 `json:"skipped"`
	Failed            int64 `json:"failed"`
	Warnings          int64 `json:"warnings"`
	DamagedShards     int64 `json:"damaged_shards"`
	UnreachableShards int64 `json:"unreachable_shards"`
	HealedShards      int64 `json:"healed_shards"`
	Replaced          int64 `json:"replaced"`
	Kept              int64 `json:"kept"`
	Removed           int64 `json:"removed"`
}

// NewSummary converts the counts of a call.
func NewSummary(s fta.Summary) Summary {
	return Summary{
		s.Files, s.Dirs, s.Bytes, s.Skipped, s.Failed, s.Warnings, s.DamagedShards, s.UnreachableShards, s.HealedShards, s.Replaced, s.Kept, s.Removed,
	}
}

// Repair has the counts that `admin repair` and `admin disk drain` report.
type Repair struct {
	Stripes       int64 `json:"stripes"`
	Repaired      int64 `json:"repaired"`
	Lost          int64 `json:"lost"`
	Failed        int64 `json:"failed"`
	RebuiltShards int64 `json:"rebuilt_shards"`
	MovedShards   int64 `json:"moved_shards"`
	BytesRead     int64 `json:"bytes_read"`
	BytesWritten  int64 `json:"bytes_written"`
}

// Scrub has the counts that `admin scrub` reports.
type Scrub struct {
	Stripes           int64 `json:"stripes"`
	Bytes             int64 `json:"bytes"`
	DamagedShards     int64 `json:"damaged_shards"`
	UnreachableShards int64 `json:"unreachable_shards"`
	Lost              int64 `json:"lost"`
	Failed            int64 `json:"failed"`
	Resumed           bool  `json:"resumed"`
}

// Collect has the counts that `admin gc` reports.
type Collect struct {
	Ended          int64 `json:"ended"`
	Destroyed      int64 `json:"destroyed"`
	Repacked       int64 `json:"repacked_stripes"`
	FreedStripes   int64 `json:"freed_stripes"`
	FreedShards    int64 `json:"freed_shards"`
	FreedBytes     int64 `json:"freed_bytes"`
	UnclaimedBytes int64 `json:"unclaimed_bytes"`
}

// Check has the counts that `admin check` reports.
type Check struct {
	Files          int64 `json:"files"`
	Dirs           int64 `json:"directories"`
	Stripes        int64 `json:"stripes"`
	Problems       int64 `json:"problems"`
	DamagedShards  int64 `json:"damaged_shards"`
	UnlistedDisks  int64 `json:"unlisted_disks"`
	GarbageBytes   int64 `json:"garbage_bytes"`
	UnclaimedBytes int64 `json:"unclaimed_bytes"`
	MendedRows     int64 `json:"mended_rows"`
	RecoveredFiles int64 `json:"recovered_files"`
	Resumed        bool  `json:"resumed"`
}

// Upgrade says what `admin upgrade` has done.
type Upgrade struct {
	From    int  `json:"from"`
	Format  int  `json:"format"`
	Indexed bool `json:"indexed"`
}

// Rebuild has the counts that `admin rebuild-catalog` reports.
type Rebuild struct {
	Stripes    int64     `json:"stripes"`
	Unreadable int64     `json:"unreadable_stripes"`
	Files      int64     `json:"files"`
	Dirs       int64     `json:"directories"`
	Incomplete int64     `json:"incomplete_files"`
	Snapshot   time.Time `json:"snapshot,omitzero"`
}

// Reseal has the counts that `admin key reseal` reports.
type Reseal struct {
	Stripes int64 `json:"stripes"`
	Rows    int64 `json:"rows"`
}
