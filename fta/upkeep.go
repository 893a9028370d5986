package fta

import (
	"context"

	"nlda/internal/ops/upgrade"

	"nlda/internal/ops/check"
	"nlda/internal/ops/gc"
	"nlda/internal/ops/keys"
	"nlda/internal/ops/rebuild"
	"nlda/internal/ops/snapshot"
)

// CollectOptions changes what Collect frees. See [gc.Options].
type CollectOptions = gc.Options

// CollectSummary counts what a Collect did. See [gc.Summary].
type CollectSummary = gc.Summary

// Key says what one key of the archive seals. See [keys.Key].
type Key = keys.Key

// KeyOptions changes how the keyring is changed. See [keys.Options].
type KeyOptions = keys.Options

// ResealSummary counts what a Reseal did. See [keys.ResealSummary].
type ResealSummary = keys.ResealSummary

// CheckSummary counts what a Check found. See [check.Summary].
type CheckSummary = check.Summary

// RebuildOptions changes how RebuildCatalog works. See [rebuild.Options].
type RebuildOptions = rebuild.Options

// RebuildSummary counts what a RebuildCatalog found. See [rebuild.Summary].
type RebuildSummary = rebuild.Summary

// MendSummary counts what a MendCatalog did. See [rebuild.MendSummary].
type MendSummary = rebuild.MendSummary

// UpgradeOptions changes how Upgrade works. See [upgrade.Options].
type UpgradeOptions = upgrade.Options

// UpgradeSummary says what an Upgrade did. See [upgrade.Summary].
type UpgradeSummary = upgrade.Summary

// Upgrade converts the archive to format 2, in place, and makes that format's index if it is not ready. It moves no file data. It runs
// beside anything else, and can be stopped and called again. From its first write on, release 1 refuses the archive.
func (a *Archive) Upgrade(ctx context.Context, opts UpgradeOptions) (UpgradeSummary, error) {
	return upgrade.Run(ctx, a.handle.Load(), opts)
}

// RebuildCatalog makes a new catalog from the shards and the keyring alone, for an archive that has none. If it is stopped,
// the archive cannot be opened until it has been called again. With unreadable stripes or incomplete files it still
// finishes, and returns ErrLost. From its start, any other catalog of the archive is outdated.
//
// On a large archive, a call that comes while another is running helps to read the stripes, and then returns ErrUnavailable. A call
// after one that was stopped does not read again what that has read. Neither holds for a merge.
func RebuildCatalog(ctx context.Context, configPath string, opts RebuildOptions) (RebuildSummary, error) {
	return rebuild.Catalog(ctx, configPath, opts)
}

// Collect frees the room of expired trash, of dead and mostly dead stripes, and of what killed puts have left. If it meets
// any error while it finds out what is live, or the catalog is outdated, it deletes nothing. A stripe whose own record is damaged
// it only leaves alone.
func (a *Archive) Collect(ctx context.Context, opts CollectOptions) (CollectSummary, error) {
	return gc.Collect(ctx, a.handle.Load(), opts)
}

// Inventory lists every disk, and deletes the shards that no stripe needs. Calls that run at once share the work, and the next call goes
// on from where one was stopped. In format 1 it does nothing, since each Collect lists the disks.
func (a *Archive) Inventory(ctx context.Context, watch Watch) (CollectSummary, error) {
	return gc.Inventory(ctx, a.handle.Load(), watch, false)
}

// HelpInventory takes a share of an unfinished Inventory, if there is one, and returns when no work is left.
func (a *Archive) HelpInventory(ctx context.Context, watch Watch) (CollectSummary, error) {
	return gc.Inventory(ctx, a.handle.Load(), watch, true)
}

// Snapshot stores all names as they now are in stripes, so that a rebuild of the catalog knows of the moves and removals so
// far. It does nothing if the last one is still right. Collect takes one too. Where rows are damaged it stores the rest, and a
// rebuild has those from the snapshot before.
func (a *Archive) Snapshot(ctx context.Context) error {
	return snapshot.Take(ctx, a.handle.Load())
}

// Check compares the catalog with itself and with the listings of the disks. It reads no file data, which Scrub does, and
// changes nothing but that it records the missing shards as defects. On a large archive in format 2, calls that run at once share the
// work, and the next call goes on from where one was stopped. Each call that ends answers for the whole.
func (a *Archive) Check(ctx context.Context, watch Watch) (CheckSummary, error) {
	return check.Run(ctx, a.handle.Load(), watch)
}

// RestartCheck is like Check, but does not go on with a check that is unfinished.
func (a *Archive) RestartCheck(ctx context.Context, watch Watch) (CheckSummary, error) {
	return check.Restart(ctx, a.handle.Load(), watch)
}

// MendCatalog mends the rows of the catalog that are damaged or missing, from the shards where it can, and otherwise sets them aside.
// It runs beside anything else, and can be stopped and called again. A Check after it names what is still wrong.
func (a *Archive) MendCatalog(ctx context.Context, watch Watch) (MendSummary, error) {
	return rebuild.Mend(ctx, a.handle.Load(), watch)
}

// Keys reads the whole catalog, and returns the keys, oldest first.
func (a *Archive) Keys(ctx context.Context) ([]Key, error) {
	return keys.List(ctx, a.handle.Load())
}

// RotateKey adds a new key to the keyring, and returns its id. It seals new data from the next Open on, and all old data
// stays readable. Every mover needs the new keyring before it can read what another has sealed with it. It returns
// ErrDenied if the keyring lacks a key of the archive.
func (a *Archive) RotateKey(ctx context.Context, opts KeyOptions) (id string, err error) {
	return keys.Rotate(ctx, a.handle.Load(), opts)
}

// Reseal copies the stripes of older keys to new ones, and seals the catalog again, all with the current key. It collects
// garbage too, as Collect does. On a large archive in format 2 it frees the old stripes as it goes, calls that run at once share the
// work, and the next call goes on from where one was stopped. Otherwise it needs room for a second copy of what it reseals.
func (a *Archive) Reseal(ctx context.Context, watch Watch) (ResealSummary, error) {
	return keys.Reseal(ctx, a.handle.Load(), watch)
}

// RetireKey takes a key out of the keyring, if nothing needs it. Processes that have sealed with it can commit no more.
func (a *Archive) RetireKey(ctx context.Context, id string, opts KeyOptions) error {
	return keys.Retire(ctx, a.handle.Load(), id, opts)
}
