package rebuild

import (
	"context"
	"errors"
	"fmt"

	"nlda/internal/base/fault"
	"nlda/internal/core/handle"
	"nlda/internal/core/report"
	"nlda/internal/ops/upgrade"
)

// keepFormat puts the catalog in format 2 if the archive was in it, and reports whether it is. A rebuild starts in format 1, a backup
// may be older than the upgrade, and a mend may have set aside a row that says so.
func keepFormat(ctx context.Context, a *handle.Handle) (indexed bool, err error) {
	if indexed = a.Catalog().Indexed(); !indexed {
		indexed, err = a.WasUpgraded(ctx)
	}
	if !indexed || err != nil {
		return false, err
	}
	return true, a.Catalog().Upgrade(ctx)
}

// makeIndex makes the index. If damage prevents that, it only warns, since the archive works without one.
func makeIndex(ctx context.Context, a *handle.Handle, t *report.Tally) error {
	err := upgrade.MakeIndex(ctx, a, report.NewTally(report.Watch{}))
	if errors.Is(err, fault.Lost) {
		t.Warn("", fmt.Errorf("the catalog's index cannot be made, so everyday commands stay slow: %w", err))
		return nil
	}
	return err
}

// mendIndex makes the index again, unless it is ready and right.
func (m *mender) mendIndex(ctx context.Context) error {
	c := m.archive.Catalog()
	if indexed, err := keepFormat(ctx, m.archive); !indexed || err != nil {
		return err
	}
	state, err := c.Index().State(ctx)
	if err != nil {
		return err
	}
	if state.Ready && m.summary.Rows == 0 {
		if err := c.CheckIndex(ctx, m.archive.Census()); !errors.Is(err, fault.Lost) {
			return err
		}
		m.summary.Rows++
	}
	return makeIndex(ctx, m.archive, m.tally)
}
