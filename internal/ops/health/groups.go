package health

import (
	"context"
	"fmt"
	"slices"

	"nlda/internal/base/fault"
	"nlda/internal/core/report"
	"nlda/internal/store"
	"nlda/internal/stripes/stripeio"
)

// fewGroups is the number of placement groups up to which a status calls them all. In a larger pool the daemons do, in turn.
const fewGroups = 4096

// Credentials override the config's cephx user and key, for a call that changes the cluster.
type Credentials struct{ CephUser, CephKeyring string }

// Admin connects to the archive's cluster in order to change it.
func Admin(ctx context.Context, a Archive, as Credentials) (store.ClusterAdmin, error) {
	if a.Cluster() == nil {
		return nil, fault.Errorf(fault.Invalid, "this is for an archive on Ceph, and this one is on local disks")
	}
	return a.Cluster().Admin(ctx, as.CephUser, as.CephKeyring)
}

func checkFewGroups(ctx context.Context, a Archive) error {
	if a.Cluster() == nil {
		return nil
	}
	disks, err := a.Stripes().Disks(ctx)
	if err != nil || disks.Groups().GroupCount() > fewGroups {
		return err
	}
	return a.Cluster().CheckGroups(ctx)
}

// Repeer calls every placement group, and makes those that are silent peer again. It returns the ones that it has freed.
func Repeer(ctx context.Context, a Archive, as Credentials) (freed []store.SilentGroup, err error) {
	admin, err := Admin(ctx, a, as)
	if err != nil {
		return nil, report.ExplainStop(ctx, err)
	}
	defer admin.Close()
	if err = a.Cluster().CheckGroups(ctx); err == nil {
		freed, err = FreeSilent(ctx, admin)
	}
	return freed, report.ExplainStop(ctx, err)
}

// FreeSilent is Repeer for the groups that are known to be silent.
func FreeSilent(ctx context.Context, admin store.ClusterAdmin) (freed []store.SilentGroup, err error) {
	silent, left, err := admin.Repeer(ctx)
	still := map[string]bool{}
	for _, g := range left {
		still[g.Group] = true
	}
	if err == nil && len(left) > 0 {
		err = fault.Errorf(fault.Unavailable, "%s still silent, such as %s on %s: restart that OSD, or see `ceph pg %[2]s query`",
			report.Plural(int64(len(left)), "placement group is", "placement groups are"), left[0].Group, left[0].Disk)
	}
	return slices.DeleteFunc(silent, func(g store.SilentGroup) bool { return still[g.Group] }), err
}

// cautionsOf adds to the cluster's own cautions one for an expansion that has not ended.
func cautionsOf(ctx context.Context, c store.Cluster, disks stripeio.Disks) ([]store.Caution, error) {
	cautions, err := c.Cautions(ctx)
	if err != nil {
		return nil, err
	}
	layout, err := c.Layout(ctx)
	if err != nil {
		return nil, err
	}
	used := map[store.DiskID]bool{}
	for _, g := range layout.Groups {
		used[g.Disk] = true
	}
	idle := slices.DeleteFunc(slices.Clone(disks.All()), func(d store.Disk) bool { return used[d.ID] || layout.Weights[d.ID] == 0 || disks.Draining(d.ID) })
	const fix = "run `fta admin expand`, once all new OSDs are up"
	switch {
	case len(idle) > 0:
		cautions = append(cautions, store.Caution{Fix: fix, Problem: fmt.Sprintf("an expansion is left half way: %s no placement group, such as %s",
			report.Plural(int64(len(idle)), "OSD has", "OSDs have"), idle[0].ID)})
	case layout.Expanding:
		cautions = append(cautions, store.Caution{Fix: fix, Problem: "an expansion is left half way: it has been prepared or begun, and has not ended"})
	}
	return cautions, nil
}
