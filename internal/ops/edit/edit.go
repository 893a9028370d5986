// Package edit changes names and attributes in the archive: rm, undelete, mv, chmod, chown, quotas and lifetimes. It moves no file
// data.
package edit

import (
	"context"

	"nlda/internal/core/quota"
	"nlda/internal/core/report"
	"nlda/internal/ops/put"
)

// Archive is what an edit needs of an open archive. handle.Handle describes its methods.
type Archive interface {
	put.Archive // for the directories that a move makes
}

// changing is Archive.Change for a call that has a result.
func changing[R report.Summary | quota.Terms](ctx context.Context, a Archive, dryRun bool, do func() (R, error)) (result R, err error) {
	err = a.Change(ctx, dryRun, func() (err error) {
		result, err = do()
		return err
	})
	return result, err
}
