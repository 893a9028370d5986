package edit

import (
	"context"
	"fmt"

	"nlda/internal/base/fault"
	"nlda/internal/catalog"
	"nlda/internal/core/pathname"
	"nlda/internal/core/quota"
)

// SetTerms changes the quota and lifetime of a directory, and returns their new values. change may be called more than once.
func SetTerms(ctx context.Context, a Archive, path string, change func(*quota.Terms)) (quota.Terms, error) {
	return changing(ctx, a, false, func() (quota.Terms, error) { return setTerms(ctx, a, path, change) })
}

func setTerms(ctx context.Context, a Archive, path string, change func(*quota.Terms)) (terms quota.Terms, err error) {
	clean, err := pathname.Clean(path)
	if err != nil {
		return terms, err
	}
	trail, err := a.Tree().AsAdmin().Trail(ctx, clean)
	dir := trail[len(trail)-1]
	switch {
	case err != nil:
		return terms, fmt.Errorf("%s: %w", clean, err)
	case clean == "/" || !dir.Entry.IsDir():
		return terms, fault.Errorf(fault.Invalid, "%s: only a directory below the root can have a quota or a lifetime", clean)
	}
	edit := &catalog.Edit{Item: dir.Item, To: func(now *catalog.Entry) *catalog.Entry {
		terms = quota.TermsOf(now.Terms)
		change(&terms)
		if terms.Bytes < 0 || terms.Files < 0 {
			return now
		}
		next := *now
		next.Terms = catalog.Terms{Bytes: terms.Bytes, Files: terms.Files}
		if !terms.Ends.IsZero() {
			next.Terms.Ends = max(1, terms.Ends.Unix())
		}
		return &next
	}}
	switch err := a.Catalog().Edit(ctx, edit); {
	case err != nil || edit.Done:
		return terms, err
	case terms.Bytes < 0 || terms.Files < 0:
		return terms, fault.Errorf(fault.Invalid, "a quota cannot be negative")
	}
	return terms, catalog.ErrRemoved
}
