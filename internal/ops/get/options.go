package get

import (
	"nlda/internal/core/report"
	"nlda/internal/core/selection"
)

// Options changes how files are recalled.
type Options struct {
	selection.Selection
	report.Watch
	// DryRun reports what would be recalled, and changes nothing. It reads no data, so it takes a local file with
	// the right size and mtime to be identical.
	DryRun bool
	// Overwrite replaces local files that differ from the archived ones. Without it they are failures.
	Overwrite bool
	// Touch sets the mtime to now, as the atime always is.
	Touch bool
	// LayoutXattrs also restores the extended attributes that belong to a file system, such as lustre.*.
	LayoutXattrs bool
	// NoXattrs restores no extended attributes, and so no ACLs.
	NoXattrs bool
	// NoRepair leaves defective shards as they are. Otherwise those of a stripe that is mostly read are rewritten.
	NoRepair bool
}
