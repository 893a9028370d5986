// Package quota enforces the quotas and lifetimes of directories.
package quota

import (
	"context"
	"fmt"
	"time"

	"github.com/dustin/go-humanize"

	"nlda/internal/catalog"
	"nlda/internal/core/report"
)

// Terms are the quota and the lifetime of a directory, which cover all below it. A zero field means no limit.
type Terms struct {
	// Bytes and Files are the quota. They are counted as Archive.Usage counts them, without the trash.
	Bytes, Files int64
	// Ends is the end of the lifetime. From then on the directory takes no more files, and Archive.Collect moves it to the trash.
	Ends time.Time
}

// TermsOf converts a quota and a lifetime from the form that an entry stores.
func TermsOf(t catalog.Terms) Terms {
	terms := Terms{Bytes: t.Bytes, Files: t.Files}
	if t.Ends != 0 {
		terms.Ends = time.Unix(t.Ends, 0)
	}
	return terms
}

// Allowance tracks, for one call, what is left of the quota and lifetime of a directory and of those above it. A nil Allowance has
// no limits.
type Allowance struct {
	path  string
	dir   catalog.ID
	terms catalog.Terms
	used  *catalog.Totals // counted when first needed
	above *Allowance
}

// OfBytes returns an allowance of a number of bytes that belongs to no directory. Its errors use name in place of a path.
func OfBytes(name string, bytes int64) *Allowance {
	return &Allowance{path: name, terms: catalog.Terms{Bytes: bytes}, used: new(catalog.Totals)}
}

// Within returns the allowance for dir, which lies below a's directory. That is a itself if dir has no limits of its own.
func (a *Allowance) Within(path string, dir *catalog.Entry) *Allowance {
	if dir == nil || dir.Terms == (catalog.Terms{}) {
		return a
	}
	return &Allowance{path: path, dir: dir.Dir, terms: dir.Terms, above: a}
}

// Charge takes files and bytes off the allowance. Either number may be negative. If a quota would be exceeded or a lifetime has
// ended, it takes nothing, and returns an error for which report.IsRefusal is true.
func (a *Allowance) Charge(ctx context.Context, c *catalog.Catalog, files, bytes int64) error {
	for at := a; at != nil; at = at.above {
		if at.used == nil {
			at.used = new(catalog.Totals)
			if at.terms.Bytes != 0 || at.terms.Files != 0 {
				var err error
				if *at.used, err = c.Totals(ctx, at.dir); err != nil {
					return err
				}
			}
		}
		switch t := at.terms; {
		case t.Ended():
			return report.Refuse(fmt.Errorf("the lifetime of %s ended at %s", at.path, time.Unix(t.Ends, 0).Format(time.RFC3339)))
		case t.Files != 0 && files > 0 && files > t.Files-at.used.Files:
			return report.Refuse(fmt.Errorf("over quota: %s may have %d files, and has %d", at.path, t.Files, at.used.Files))
		case t.Bytes != 0 && bytes > 0 && bytes > t.Bytes-at.used.Bytes:
			return report.Refuse(fmt.Errorf("over quota: %s may have %s, has %s, and this needs %s more", at.path,
				humanize.IBytes(uint64(t.Bytes)), humanize.IBytes(uint64(max(0, at.used.Bytes))), humanize.IBytes(uint64(bytes))))
		}
	}
	for at := a; at != nil; at = at.above {
		at.used.Files, at.used.Bytes = at.used.Files+files, at.used.Bytes+bytes
	}
	return nil
}
