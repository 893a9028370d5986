package health

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"nlda/internal/base/fault"
	"nlda/internal/catalog"
	"nlda/internal/core/report"
	"nlda/internal/store"
	"nlda/internal/stripes/placement"
	"nlda/lazyrepair"
)

// DiskState says whether a disk's shards can be read. Later releases may add states.
type DiskState string

// The states of a disk.
const (
	DiskUp   DiskState = "up"
	DiskDown DiskState = "down" // out of reach, and may come back
	DiskLost DiskState = "lost" // declared gone for good
)

// DiskStatus is the state of one disk.
type DiskStatus struct {
	ID, Host string
	Domain   string  // if the failure domain is not the host
	Weight   float64 // its share of new shards
	State    DiskState
	Reason   string // why it is not up
	Draining bool
	// OutageEnd is when the disk's planned outage ends. It is zero if it is in none.
	OutageEnd time.Time
	// Shards and Bytes are what the disk holds according to the records of live stripes.
	Shards, Bytes int64
}

// findDisks turns what a user has typed into ids. An OSD may go by its number, and a local disk without its zeros.
func findDisks(ctx context.Context, a Archive, names []string) ([]store.DiskID, error) {
	disks, err := KnownDisks(ctx, a)
	if err != nil {
		return nil, err
	}
	return namedAmong(disks, names)
}

func namedAmong(disks []DiskStatus, names []string) (ids []store.DiskID, err error) {
	for _, name := range names {
		found := -1
		for _, spelling := range []string{name, "osd." + name, fmt.Sprintf("%03s", name)} {
			if found < 0 && name != "" {
				found = slices.IndexFunc(disks, func(d DiskStatus) bool { return d.ID == spelling })
			}
		}
		if found < 0 {
			return nil, fault.Errorf(fault.Invalid, "the archive has no disk %q: `fta admin disk list` names them", name)
		}
		ids = append(ids, store.DiskID(disks[found].ID))
	}
	slices.Sort(ids)
	return slices.Compact(ids), nil
}

// LoseOptions changes how Archive.LoseDisks works.
type LoseOptions struct {
	// Confirm, if set, is called with what will be given up. An error from it ends the call with nothing done. final says that the
	// loss cannot be undone, as on Ceph.
	Confirm func(loss Loss, final bool) error
	// CephUser and CephKeyring override the config's cephx user and key. Declaring an OSD lost needs a user that may change the
	// cluster.
	CephUser, CephKeyring string
}

// LoseDisks declares disks gone for good, which makes defects of their shards and so moves no data. On Ceph their OSDs must
// be down; they are marked out and lost, and their placement groups are made anew, empty, on others.
func LoseDisks(ctx context.Context, a Archive, names []string, opts LoseOptions) (loss Loss, err error) {
	err = a.Change(ctx, false, func() error {
		loss, err = loseDisks(ctx, a, names, opts)
		return err
	})
	return loss, err
}

func loseDisks(ctx context.Context, a Archive, names []string, opts LoseOptions) (Loss, error) {
	ids, err := findDisks(ctx, a, names)
	if err != nil {
		return Loss{}, err
	}
	loss, err := lossOf(ctx, a, ids)
	if err != nil {
		return loss, err
	}
	confirm := func() error {
		if opts.Confirm == nil {
			return nil
		}
		return opts.Confirm(loss, a.Config().Ceph != nil)
	}
	if a.Config().Ceph == nil {
		if err := confirm(); err != nil {
			return loss, err
		}
		return loss, a.Stripes().Mark(ctx, ids, catalog.Lost)
	}
	admin, err := Admin(ctx, a, Credentials{opts.CephUser, opts.CephKeyring})
	if err != nil {
		return loss, report.ExplainStop(ctx, err)
	}
	defer admin.Close()
	if err := admin.GiveUp(ctx, ids, confirm); err != nil {
		return loss, report.ExplainStop(ctx, err)
	}
	// Ceph now records the loss itself, and will give the OSD's id to the next new disk. So the catalog must keep no mark for that
	// id.
	return loss, a.Stripes().Mark(ctx, ids, catalog.Unmarked)
}

// ReturnDisks undoes a drain or, for local disks, a loss. The shards that the disks still have count again.
func ReturnDisks(ctx context.Context, a Archive, names []string) error {
	ids, err := findDisks(ctx, a, names)
	if err != nil {
		return err
	}
	return a.Change(ctx, false, func() error { return a.Stripes().Mark(ctx, ids, catalog.Unmarked) })
}

// DrainOptions changes how Archive.DrainDisks works. Threshold and All have no effect.
type DrainOptions struct {
	RepairOptions
	// NoWait only marks the disks as draining, and leaves it to Archive.Repair to move their shards.
	NoWait bool
}

// DrainDisks keeps new shards off disks, and moves those that they have to others. When it returns nil, no stripe needs them.
// If too few disks are left to keep the stripes as safe as they are, it warns of that first.
func DrainDisks(ctx context.Context, a Archive, names []string, opts DrainOptions) (summary RepairSummary, err error) {
	err = a.Change(ctx, false, func() (err error) {
		summary, err = drainDisks(ctx, a, names, opts)
		return err
	})
	return summary, err
}

// warnOfCrowding warns if a stripe will survive fewer losses on the disks that remain after a drain than it does now.
func warnOfCrowding(a Archive, watch report.Watch, before, after []store.Disk) {
	shards, parity := a.Geometry().Full().Shards(), a.Config().ParityShards
	survives := func(disks []store.Disk) placement.Losses {
		return placement.LossesOf(placement.Resolve(disks, placement.Choose(rand.New(rand.NewPCG(0, 0)), disks, nil, shards)), parity)
	}
	was, is := survives(before), survives(after)
	var less string
	switch {
	case len(after) < shards || is.Disks < was.Disks:
		less = fmt.Sprintf("a stripe has %d shards, so some will share a disk, and it will survive the loss of %s rather than %d",
			shards, report.Plural(int64(is.Disks), "disk", "disks"), parity)
	case is.Hosts < was.Hosts:
		less = fmt.Sprintf("a stripe will survive the loss of %s rather than %d", report.Plural(int64(is.Hosts), "host", "hosts"), was.Hosts)
	case is.Domains < was.Domains:
		less = fmt.Sprintf("a stripe will survive the loss of %s rather than %d",
			report.Plural(int64(is.Domains), "failure domain", "failure domains"), was.Domains)
	default:
		return
	}
	report.NewTally(watch).Warn("", fmt.Errorf("this drain leaves too few disks, only %d: %s. Add disks, or take it back with `fta admin disk return`",
		len(after), less))
}

func drainDisks(ctx context.Context, a Archive, names []string, opts DrainOptions) (RepairSummary, error) {
	ids, err := findDisks(ctx, a, names)
	if err != nil {
		return RepairSummary{}, err
	}
	disks, err := a.Stripes().Disks(ctx)
	if err != nil {
		return RepairSummary{}, err
	}
	var left []store.Disk
	for _, d := range disks.All() {
		if named := slices.Contains(ids, d.ID); named && d.State == store.Lost {
			return RepairSummary{}, fault.Errorf(fault.Invalid, "disk %s is lost, so there is nothing to drain", d.ID)
		} else if !named && d.Weight > 0 && d.State == store.Up {
			left = append(left, d)
		}
	}
	if len(left) == 0 {
		return RepairSummary{}, fault.Mark(fault.Invalid, errors.New("no disk would be left to take their shards"))
	}
	warnOfCrowding(a, opts.Watch, disks.All(), left)
	if err := a.Stripes().Mark(ctx, ids, catalog.Draining); err != nil || opts.NoWait {
		return RepairSummary{}, err
	}
	// Raise the fence of each stripe that is being written. A put that has already chosen its disks must then check them again
	// before it commits.
	for record, err := range a.Catalog().Stripes(ctx) {
		if err == nil && record.State == catalog.Writing {
			_, err = a.Catalog().UpdateStripe(ctx, record.ID, func(s *catalog.Stripe) bool { s.Fence++; return true })
		}
		if err != nil && !errors.Is(err, fault.Lost) { // which the repair reports
			return RepairSummary{}, report.ExplainStop(ctx, err)
		}
	}
	// Another repair that is under way can put a shard on a draining disk after this pass has gone by its stripe. So the drain ends
	// only after a pass that finds nothing to move.
	policy := lazyrepair.Policy{Threshold: policyOf(a).Threshold, OnlyDrain: true}
	var total RepairSummary
	for {
		s, err := repairBy(ctx, a, policy, opts.RepairOptions)
		total = RepairSummary{
			s.Stripes, total.Repaired + s.Repaired, s.Lost, s.Failed, total.RebuiltShards + s.RebuiltShards,
			total.MovedShards + s.MovedShards, total.BytesRead + s.BytesRead, total.BytesWritten + s.BytesWritten,
		}
		if err != nil || s.Repaired == 0 {
			return total, err
		}
	}
}
