package rebuild

import (
	"cmp"
	"context"

	"nlda/internal/base/fault"
	"nlda/internal/catalog"
	"nlda/internal/core/handle"
)

var errBusy = fault.Errorf(fault.Unavailable, "another rebuild or repair of the catalog is running")

// takeRebuildLease makes a rebuild or a mend give way to one that is running. It depends on clocks, so safety is left to shutOutOthers.
func takeRebuildLease(ctx context.Context, a *handle.Handle) (release func(), err error) {
	release, err = a.Catalog().TakeLease(ctx, catalog.RootID, a.LeaseTerm())
	if release == nil && err == nil {
		if _, err = a.Catalog().AwaitRenewal(ctx, catalog.RootID, a.LeaseTerm()); err == nil {
			release, err = a.Catalog().TakeLease(ctx, catalog.RootID, a.LeaseTerm())
		}
	}
	if release == nil {
		return nil, cmp.Or(fault.Mark(fault.Unavailable, err), errBusy)
	}
	return release, nil
}

// shutOutOthers keeps every earlier rebuild or mend from entering any more names, in case it is only paused. A later one does the same
// to r. The caller must release the lease.
func (r *rebuilder) shutOutOthers(ctx context.Context, fromScratch bool) (*catalog.Writer, error) {
	lease, err := r.archive.Catalog().TakeRestorerLease(ctx, r.archive.LeaseTerm(), fromScratch)
	if err == nil {
		r.archive = r.archive.WithWriteCheck(func() error { return lease.Check(ctx) })
	}
	return lease, err
}
