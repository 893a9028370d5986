package catalog

import (
	"context"
	"fmt"

	"nlda/internal/catalog/encoding"
)

// Several daemons store one large file as follows. Its first few bytes are stored with an ordinary checkpoint, which fixes the
// file's version. Each further range is stored as a part: a checkpoint in the system directory, named for the version and the
// range's start. The step that resumes the file finds the consecutive parts, and copies their pieces to its own list.

func partName(v Version, start int64) string { return fmt.Sprintf("part-%x-%x", v[:], start) }

// AsPart returns the change that commits the checkpoint of a range.
func AsPart(checkpoint *Entry) *Change {
	part := checkpoint.Renamed(partName(checkpoint.Version, checkpoint.Progress.Start))
	part.Xattrs = nil
	return &Change{Parent: ExistingNode(SystemID, 0), Entry: part}
}

// Part returns the part of a file's version that starts at an offset, or nil.
func (c *Catalog) Part(ctx context.Context, of *Entry, start int64) (*Entry, error) {
	found, err := c.Lookup(ctx, SystemID, partName(of.Version, start))
	if encoding.IsUnreadable(err) {
		return nil, nil // the range is stored again
	} else if err != nil {
		return nil, err
	}
	if part := found[0].Checkpoint; part != nil && part.SameSource(of) && part.Progress.End > start && part.Progress.End < of.Size {
		return part, nil
	}
	return nil, nil
}

// DropParts removes parts whose pieces a file now has in its own list.
func (c *Catalog) DropParts(ctx context.Context, parts []*Entry) error {
	const atOnce = 500
	for ; len(parts) > 0; parts = parts[min(atOnce, len(parts)):] {
		var edits []*Edit
		for _, part := range parts[:min(atOnce, len(parts))] {
			edits = append(edits, &Edit{Item: Item{Dir: SystemID, Entry: part}, To: func(*Entry) *Entry { return nil }})
		}
		if err := c.Edit(ctx, edits...); err != nil {
			return err
		}
	}
	return nil
}
