package fta

import (
	"context"

	"nlda/internal/ops/expand"
	"nlda/internal/ops/health"
	"nlda/internal/store"
)

// Status is the state of a whole archive. See [health.Status].
type Status = health.Status

// DiskStatus is the state of one disk. See [health.DiskStatus].
type DiskStatus = health.DiskStatus

// DiskState says whether a disk's shards can be read. Later releases may add values.
type DiskState = health.DiskState

// Space is the room for shards, parity included. See [health.Space].
type Space = health.Space

// Probe is the result of trying out the stores. See [health.Probe].
type Probe = health.Probe

// RepairOptions changes which stripes Repair works on. See [health.RepairOptions].
type RepairOptions = health.RepairOptions

// Repaired describes the repair of one stripe. See [health.Repaired].
type Repaired = health.Repaired

// RepairSummary counts what a Repair did. See [health.RepairSummary].
type RepairSummary = health.RepairSummary

// ScrubOptions changes how Scrub checks. See [health.ScrubOptions].
type ScrubOptions = health.ScrubOptions

// ScrubSummary counts what a Scrub found. See [health.ScrubSummary].
type ScrubSummary = health.ScrubSummary

// Loss is what declaring some disks lost gives up. See [health.Loss].
type Loss = health.Loss

// LoseOptions changes how LoseDisks works. See [health.LoseOptions].
type LoseOptions = health.LoseOptions

// DrainOptions changes how DrainDisks works. See [health.DrainOptions].
type DrainOptions = health.DrainOptions

// SilentGroup is a placement group that does not answer, although Ceph has its OSD as up. See [store.SilentGroup].
type SilentGroup = store.SilentGroup

// Caution is a risky setting of a cluster, and how to change it. See [store.Caution].
type Caution = store.Caution

// Credentials override the config's cephx user and key. See [health.Credentials].
type Credentials = health.Credentials

// DiskChoice names disks by their ids and by their hosts. See [health.DiskChoice].
type DiskChoice = health.DiskChoice

// StopCheck says what stopping some disks would leave of the stripes' margins. See [health.StopCheck].
type StopCheck = health.StopCheck

// OutageOptions says how long an outage lasts at most. See [health.OutageOptions].
type OutageOptions = health.OutageOptions

// ExpandOptions changes how Expand works. See [expand.Options].
type ExpandOptions = expand.Options

// ExpandSummary counts what an Expand did. See [expand.Summary].
type ExpandSummary = expand.Summary

// The values of DiskState.
const (
	DiskUp   = health.DiskUp
	DiskDown = health.DiskDown // out of reach, and may come back
	DiskLost = health.DiskLost // declared gone for good
)

// Status reads the catalog and asks which disks are up. It reads no shard, so it knows only of the damage that
// reads, Verify and Scrub have met.
func (a *Archive) Status(ctx context.Context) (Status, error) {
	return health.ReadStatus(ctx, a.handle.Load())
}

// FreshStatus is like Status, but its result is never Lagging. If the disks have changed, it helps to look at every stripe's record, and
// waits for that to end.
func (a *Archive) FreshStatus(ctx context.Context) (Status, error) {
	return health.ReadFreshStatus(ctx, a.handle.Load())
}

// Probe writes to the catalog, and writes, reads and deletes a small shard on each disk that takes shards. It reads no stripe
// record, so it is quick on any archive. A shard that it leaves, as when it is killed, is unclaimed garbage to Collect.
func (a *Archive) Probe(ctx context.Context) (Probe, error) {
	return health.RunProbe(ctx, a.handle.Load())
}

// Repair repairs the stripes that are due, worst first, and reads no shard of any other. Due are those at the threshold,
// those that one more failure would make unreadable, and those with shards on a draining disk or off the placement rule.
// A stripe beyond repair is left as it is; each file in it is a failure, and the error is ErrLost.
func (a *Archive) Repair(ctx context.Context, opts RepairOptions) (RepairSummary, error) {
	return health.Repair(ctx, a.handle.Load(), opts)
}

// Scrub finds missing and rotten shards, and records them as defects. It returns nil if all data can still be recovered.
// If ctx ends it returns ErrUnavailable, and the next call, on any host, goes on from there. Calls that run at once share the work.
func (a *Archive) Scrub(ctx context.Context, opts ScrubOptions) (ScrubSummary, error) {
	return health.Scrub(ctx, a.handle.Load(), opts)
}

// HelpScrub takes a share of an unfinished Scrub, if there is one, and returns when no work is left. It never begins a pass, and
// its result covers only the stripes that it has checked itself.
func (a *Archive) HelpScrub(ctx context.Context, opts ScrubOptions) (ScrubSummary, error) {
	return health.HelpScrub(ctx, a.handle.Load(), opts)
}

// LoseDisks declares disks gone for good, which makes defects of their shards and so moves no data. On Ceph their OSDs must
// be down; they are marked out and lost, and their placement groups are made anew, empty, on others.
func (a *Archive) LoseDisks(ctx context.Context, names []string, opts LoseOptions) (Loss, error) {
	return health.LoseDisks(ctx, a.handle.Load(), names, opts)
}

// ReturnDisks takes back a drain or, for local disks, a loss. The shards that the disks still have count again.
func (a *Archive) ReturnDisks(ctx context.Context, names []string) error {
	return health.ReturnDisks(ctx, a.handle.Load(), names)
}

// DrainDisks keeps new shards off disks, and moves those that they have to others. When it returns nil, no stripe needs them.
// If too few disks are left to keep the stripes as safe as they are, it warns of that first.
func (a *Archive) DrainDisks(ctx context.Context, names []string, opts DrainOptions) (RepairSummary, error) {
	return health.DrainDisks(ctx, a.handle.Load(), names, opts)
}

// CheckStop tells whether every stripe would keep the margin at which it is due for repair, if some disks were stopped besides those
// that are down or in a planned outage.
func (a *Archive) CheckStop(ctx context.Context, disks DiskChoice) (StopCheck, error) {
	return health.CheckStop(ctx, a.handle.Load(), disks)
}

// BeginOutage declares that some disks will be down for a time. Until then their shards do not make a stripe due for repair, unless
// its margin is 0, or is below the margin at which repair is due. It plans nothing, and fails, if CheckStop is against it.
func (a *Archive) BeginOutage(ctx context.Context, disks DiskChoice, opts OutageOptions) (StopCheck, error) {
	return health.BeginOutage(ctx, a.handle.Load(), disks, opts)
}

// EndOutage ends the planned outage of some disks. Unless it is forced, it fails with ErrUnavailable while one of them is not back.
func (a *Archive) EndOutage(ctx context.Context, disks DiskChoice, force bool) error {
	return health.EndOutage(ctx, a.handle.Load(), disks, force)
}

// Repeer calls every placement group of an archive on Ceph, and makes those that are silent peer again. It returns the ones that it
// has freed, and ErrUnavailable if some stay silent.
func (a *Archive) Repeer(ctx context.Context, as Credentials) ([]SilentGroup, error) {
	return health.Repeer(ctx, a.handle.Load(), as)
}

// PrepareExpansion keeps Ceph from moving the shard pool's placement groups to the OSDs that are added from now on.
func (a *Archive) PrepareExpansion(ctx context.Context, as Credentials) error {
	return expand.Prepare(ctx, a.handle.Load(), as)
}

// Expand gives each OSD that lacks placement groups its share of them and of the shards, and then does what Repair does. Calls that run
// at once share the work, and a later one goes on where one has stopped.
func (a *Archive) Expand(ctx context.Context, opts ExpandOptions) (ExpandSummary, error) {
	return expand.Run(ctx, a.handle.Load(), opts)
}
