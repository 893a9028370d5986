package health

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"nlda/internal/base/fault"
	"nlda/internal/catalog"
	"nlda/internal/core/report"
	"nlda/internal/store"
)

// DiskChoice names some disks: by their ids, and all that are on some hosts.
type DiskChoice struct{ IDs, Hosts []string }

func (c DiskChoice) find(ctx context.Context, a Archive) ([]store.DiskID, error) {
	if len(c.IDs)+len(c.Hosts) == 0 {
		return nil, fault.Errorf(fault.Invalid, "no disk and no host is named")
	}
	disks, err := KnownDisks(ctx, a)
	if err != nil {
		return nil, err
	}
	names := slices.Clone(c.IDs)
	for _, host := range c.Hosts {
		before := len(names)
		for _, d := range disks {
			if d.Host == host && host != "" {
				names = append(names, d.ID)
			}
		}
		if len(names) == before {
			return nil, fault.Errorf(fault.Invalid, "the archive has no disk on a host %q: `fta admin disk list` names the hosts", host)
		}
	}
	return namedAmong(disks, names)
}

// OutageOptions says how long an outage lasts at most.
type OutageOptions struct {
	For time.Duration
	// Force plans it even if the disks are not OK to stop.
	Force bool
}

// BeginOutage declares that some disks will be down for a time. Until then their shards do not make a stripe due for repair, unless
// its margin is 0, or is below the margin at which repair is due. It plans nothing, and fails, if CheckStop is against it.
func BeginOutage(ctx context.Context, a Archive, choice DiskChoice, opts OutageOptions) (check StopCheck, err error) {
	if opts.For <= 0 {
		return check, fault.Errorf(fault.Invalid, "an outage needs a time limit above zero")
	}
	ids, err := choice.find(ctx, a)
	if err != nil {
		return check, report.ExplainStop(ctx, err)
	}
	err = a.Change(ctx, false, func() error {
		// The check comes second. Of two operators who each plan an outage at once, at least one then sees the other's.
		was, err := a.Stripes().SetOutages(ctx, outagesOf(ids, time.Now().Add(opts.For)))
		if err != nil {
			return err
		}
		check, err = checkStop(ctx, a, ids)
		if err == nil && !check.OK && !opts.Force {
			err = errors.New("no outage is planned, since the disks are not OK to stop")
		}
		if err != nil {
			undoing, cancel := context.WithTimeout(context.WithoutCancel(ctx), report.GraceTime)
			defer cancel()
			_, undoErr := a.Stripes().SetOutages(undoing, was)
			return errors.Join(err, undoErr)
		}
		return nil
	})
	return check, report.ExplainStop(ctx, err)
}

// EndOutage ends the planned outage of some disks. Unless it is forced, it fails with fault.Unavailable while one of them is down,
// or has a silent placement group.
func EndOutage(ctx context.Context, a Archive, choice DiskChoice, force bool) error {
	ids, err := choice.find(ctx, a)
	if err == nil && !force {
		err = checkBack(ctx, a, ids)
	}
	if err == nil {
		err = a.Change(ctx, false, func() error {
			_, err := a.Stripes().SetOutages(ctx, outagesOf(ids, time.Time{}))
			return err
		})
	}
	return report.ExplainStop(ctx, err)
}

func checkBack(ctx context.Context, a Archive, ids []store.DiskID) error {
	disks, err := a.Stripes().Disks(ctx)
	if err != nil {
		return err
	}
	why := map[store.DiskID]string{}
	for _, g := range disks.Groups().Silent() {
		why[store.DiskID(g.Disk)] = fmt.Sprintf("its placement group %s is silent", g.Group)
	}
	for _, d := range disks.All() {
		if d.State == store.Down {
			why[d.ID] = d.Reason
		}
	}
	if ids = slices.DeleteFunc(slices.Clone(ids), func(id store.DiskID) bool { return why[id] == "" }); len(ids) > 0 {
		return fault.Errorf(fault.Unavailable, "%s not back, such as %s: %s; wait, or end the outage with --force",
			report.Plural(int64(len(ids)), "disk is", "disks are"), ids[0], why[ids[0]])
	}
	return nil
}

func outagesOf(ids []store.DiskID, end time.Time) catalog.Outages {
	outages := catalog.Outages{}
	for _, id := range ids {
		outages[id] = end.UnixMilli()
	}
	return outages
}
