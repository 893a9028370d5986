// Package quota enforces the quotas and lifetimes of directories.
package quota

import (
	"context"
	"fmt"
	"sync"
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
	above *Allowance

	mu sync.Mutex
	// stored is what the directory held when it was last counted, which is when it is first needed. charged is what the call has
	// charged and that does not include.
	stored  *catalog.Totals
	charged Amount
}

// Amount is what counts towards a quota.
type Amount struct{ Files, Bytes int64 }

// Plus returns the sum of two amounts.
func (a Amount) Plus(b Amount) Amount { return Amount{a.Files + b.Files, a.Bytes + b.Bytes} }

// OfBytes returns an allowance of a number of bytes that belongs to no directory. Its errors use name in place of a path.
func OfBytes(name string, bytes int64) *Allowance {
	return &Allowance{path: name, terms: catalog.Terms{Bytes: bytes}, stored: new(catalog.Totals)}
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
		used, err := at.used(ctx, c)
		switch t := at.terms; {
		case err != nil:
			return err
		case t.Ended():
			return report.Refuse(fmt.Errorf("the lifetime of %s ended at %s", at.path, time.Unix(t.Ends, 0).Format(time.RFC3339)))
		case t.Files != 0 && files > 0 && files > t.Files-used.Files:
			return report.Refuse(fmt.Errorf("over quota: %s may have %d files, and has %d", at.path, t.Files, used.Files))
		case t.Bytes != 0 && bytes > 0 && bytes > t.Bytes-used.Bytes:
			return report.Refuse(fmt.Errorf("over quota: %s may have %s, has %s, and this needs %s more", at.path,
				humanize.IBytes(uint64(t.Bytes)), humanize.IBytes(uint64(max(0, used.Bytes))), humanize.IBytes(uint64(bytes))))
		}
	}
	for at := a; at != nil; at = at.above {
		at.mu.Lock()
		at.charged = at.charged.Plus(Amount{files, bytes})
		at.mu.Unlock()
	}
	return nil
}

// isCounted reports whether the allowance has a quota that goes by what a directory holds.
func (a *Allowance) isCounted() bool {
	return a.dir != catalog.ID{} && (a.terms.Bytes != 0 || a.terms.Files != 0)
}

func (a *Allowance) used(ctx context.Context, c *catalog.Catalog) (Amount, error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.stored == nil {
		var totals catalog.Totals
		if a.isCounted() {
			var err error
			if totals, err = Stored(ctx, c, a.dir); err != nil {
				return Amount{}, err
			}
		}
		a.stored = &totals
	}
	return a.charged.Plus(Amount{a.stored.Files, a.stored.Bytes}), nil
}

// Stored returns what counts against a directory's quota. It does not disturb the commits that are under way.
func Stored(ctx context.Context, c *catalog.Catalog, dir catalog.ID) (catalog.Totals, error) {
	if totals, known, err := c.RecentTotals(ctx, dir); known || err != nil {
		return totals, err
	}
	return c.CountTotals(ctx, dir)
}

// Committed gathers what a call has just committed of all that it has charged, by allowance.
type Committed map[*Allowance]Amount

// Add adds an amount that was charged to an allowance.
func (m Committed) Add(to *Allowance, amount Amount) {
	for at := to; at != nil; at = at.above {
		if at.isCounted() {
			m[at] = m[at].Plus(amount)
		}
	}
}

// Recount counts the directories again, so that the call learns of what others have stored in them meanwhile. It must not run beside one
// of the call's own commits. Without the index that would take too long, and so it does nothing.
func (m Committed) Recount(ctx context.Context, c *catalog.Catalog) {
	for a, amount := range m {
		if totals, known, _ := c.RecentTotals(ctx, a.dir); known { // otherwise the amount stays charged
			a.mu.Lock()
			a.stored, a.charged = &totals, a.charged.Plus(Amount{-amount.Files, -amount.Bytes})
			a.mu.Unlock()
		}
	}
}
