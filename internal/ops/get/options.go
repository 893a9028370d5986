package get

import (
	"cmp"
	"fmt"
	"slices"

	"nlda/internal/core/report"
	"nlda/internal/core/selection"
	"nlda/internal/host/config"
)

// Options changes how a get recalls files.
type Options struct {
	selection.Selection
	report.Watch
	// DryRun reports what would be recalled, and changes nothing. It reads no data, so it takes a local file with
	// the right size and mtime to be identical.
	DryRun bool
	// Overwrite replaces local files that differ from the archived ones. Without it, each such file is a failure.
	Overwrite bool
	// Touch sets each file's mtime to the current time instead of the archived one. The atime is always set to the current time.
	Touch bool
	// LayoutXattrs also restores the extended attributes that belong to a file system, such as lustre.*.
	LayoutXattrs bool
	// NoXattrs restores no extended attributes, and so no ACLs.
	NoXattrs bool
	// NoRepair leaves defective shards as they are. Without it, a get that reads most of a stripe also rewrites its defective
	// shards.
	NoRepair bool
	// Update is like Overwrite, but keeps a local file whose mtime is later than the archived one's. IgnoreExisting keeps any local file.
	Update, IgnoreExisting bool
	// NoGroup leaves each file in the group that its directory gives it. NoPerms limits its mode by the umask or the directory's default
	// ACL, as for any new file, and restores no ACL or set-id bit. If one is nil, the config decides.
	NoGroup, NoPerms *bool
}

// resultOptions spells the options that change what a recalled file is like. A get resumes from the journal of an earlier one only
// if they agree on these. A digest of the text is stored in the journal, so append a new option only when it is set.
func (o Options) resultOptions() string {
	text := fmt.Sprint(o.Overwrite, o.Touch, o.LayoutXattrs, o.NoXattrs)
	if more := [...]bool{o.Update, o.IgnoreExisting, isSet(o.NoGroup), isSet(o.NoPerms)}; slices.Contains(more[:], true) {
		text += fmt.Sprint(more)
	}
	return text
}

func isSet(option *bool) bool { return option != nil && *option }

// resolved returns the options with the config's defaults, and with those that others imply. NoGroup stays nil unless someone has chosen.
func (o Options) resolved(site config.Get) Options {
	if o.NoGroup == nil && site.NoGroup {
		o.NoGroup = new(true)
	}
	o.NoPerms, o.Overwrite = cmp.Or(o.NoPerms, &site.NoPerms), o.Overwrite || o.Update
	return o
}
