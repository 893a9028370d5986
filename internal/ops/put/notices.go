package put

import (
	"errors"
	"fmt"
	"path"
	"strings"
	"time"

	"nlda/internal/base/fault"
	"nlda/internal/catalog"
	"nlda/internal/core/report"
	"nlda/internal/host/posix"
)

// ErrReplacedNewer marks the warning that a put has replaced a file with an older one. A later put cannot find that out again.
var ErrReplacedNewer = errors.New("a newer file was replaced")

// maxNewerWarnings is how many such files get a warning of their own.
const maxNewerWarnings = 10

// notices gathers what a put says once, at its end.
type notices struct {
	// newer counts the newer files that have been replaced. Only the stage that reports them as stored uses it.
	newer int64
	// outward counts the symbolic links that lead out of their source. Only the goroutine that feeds the put uses these.
	outward            int64
	example            string
	source, sourcePath string
}

// noteReplaced counts an item that has been stored, if it has taken another file's place.
func (n *notices) noteReplaced(t *report.Tally, it *item) {
	old := it.found.Entry
	if old == nil || old.IsDir() || old.Version == it.entry.Version {
		return
	}
	t.Add(report.Summary{Replaced: 1})
	switch {
	case it.local == nil && it.entry.Version != (catalog.Version{}) && it.entry.Size == 0 && old.Size > 0: // a dry run reads no pipe
		t.Warn(it.path(), fmt.Errorf("the pipe was empty, and has replaced a file of %s: `fta undelete --overwrite` brings that back",
			report.Plural(old.Size, "byte", "bytes")))
	case it.local != nil && it.isOlderThan(old):
		if n.newer++; n.newer <= maxNewerWarnings {
			t.Warn(it.path(), fault.Errorf(ErrReplacedNewer, "it replaces a newer file, of %s, which goes to the trash; --update keeps newer files",
				old.MTime.Time().Format(time.RFC3339)))
		}
	}
}

// noteLink counts an item that is stored as e, if it is a link that leads out of its source. It goes by the text of the link.
func (n *notices) noteLink(files *posix.Agent, it *item, e *catalog.Entry) {
	if e.Type() != posix.TypeSymlink || it.local.Named || it.local.Source == "" {
		return
	}
	if n.source != it.local.Source {
		n.source, n.sourcePath = it.local.Source, path.Clean(files.Absolute(it.local.Source))
	}
	target := path.Clean(e.Target)
	if !path.IsAbs(target) {
		target = path.Join(n.sourcePath, it.local.Below, target)
	}
	if target != n.sourcePath && !strings.HasPrefix(target, strings.TrimSuffix(n.sourcePath, "/")+"/") {
		if n.outward++; n.example == "" {
			n.example = it.path()
		}
	}
}

// summarise gives the warnings.
func (n *notices) summarise(t *report.Tally) {
	if more := n.newer - maxNewerWarnings; more > 0 {
		t.Warn("", fault.Errorf(ErrReplacedNewer, "%s replaced too", report.Plural(more, "more newer file is", "more newer files are")))
	}
	if n.outward > 0 {
		t.Warn("", fmt.Errorf("%s out of the source, such as %s: only the links are stored, and -L stores what they lead to",
			report.Plural(n.outward, "symbolic link leads", "symbolic links lead"), n.example))
	}
}
