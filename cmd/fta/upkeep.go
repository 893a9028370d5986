package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"nlda/fta"
)

type jsonCollect struct {
	Ended          int64 `json:"ended"`
	Destroyed      int64 `json:"destroyed"`
	Repacked       int64 `json:"repacked_stripes"`
	FreedStripes   int64 `json:"freed_stripes"`
	FreedShards    int64 `json:"freed_shards"`
	FreedBytes     int64 `json:"freed_bytes"`
	UnclaimedBytes int64 `json:"unclaimed_bytes"`
}

func unclaimed(bytes int64) string {
	if bytes == 0 {
		return ""
	}
	return fmt.Sprintf("; %s is in shards that the catalog has never heard of, which only `gc --unclaimed` deletes", size(bytes))
}

func (a *app) gcCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "gc",
		Short: "Free the room of expired trash and dead stripes",
		Long: `Gc destroys what has been in the trash for its time, moves directories whose lifetime has ended to the trash, repacks
mostly dead stripes, stores a snapshot of the catalog, and deletes the shards that nothing needs.
It runs beside anything else. If it cannot be sure what is live, it deletes nothing.`,
		Args: cobra.NoArgs,
	}
	var opts fta.CollectOptions
	r := a.newStripeReporter(cmd, "collecting", "destroyed")
	dryRunFlag(cmd, r)
	cmd.Flags().BoolVar(&opts.EmptyTrash, "empty-trash", false, "destroy all that is in the trash now, and what killed puts kept for resuming")
	cmd.Flags().BoolVar(&opts.Unclaimed, "unclaimed", false, "also delete shards of stripes that the catalog has never heard of")
	cmd.RunE = a.withArchive(func(ctx context.Context, archive archive, _ []string) error {
		return report(r, func(watch fta.Watch) (jsonCollect, string, error) {
			opts.Watch, opts.DryRun = watch, r.dryRun
			s, err := archive.Collect(ctx, opts)
			line := fmt.Sprintf("%s %s, repacked %s, and freed %s in %s", r.verb(), count(s.Destroyed, "item", "items"),
				count(s.Repacked, "stripe", "stripes"), size(s.FreedBytes), count(s.FreedShards, "shard", "shards"))
			if s.FreedShards == 0 {
				line = unless(err, line)
			}
			return jsonCollect(s), line + unclaimed(s.UnclaimedBytes), err
		})
	})
	return cmd
}

func (a *app) snapshotCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "snapshot",
		Short: "Store the catalog's names in stripes, so that a rebuild knows of moves and removals",
		Args:  cobra.NoArgs,
		RunE:  a.withArchive(func(ctx context.Context, archive archive, _ []string) error { return archive.Snapshot(ctx) }),
	}
}

type jsonCheck struct {
	Files          int64 `json:"files"`
	Dirs           int64 `json:"directories"`
	Stripes        int64 `json:"stripes"`
	Problems       int64 `json:"problems"`
	DamagedShards  int64 `json:"damaged_shards"`
	UnlistedDisks  int64 `json:"unlisted_disks"`
	GarbageBytes   int64 `json:"garbage_bytes"`
	UnclaimedBytes int64 `json:"unclaimed_bytes"`
}

func (a *app) checkCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "check",
		Short: "Cross-check the catalog and the shards",
		Long:  "Check makes sure that every entry leads to live stripes, and that their shards are on the disks. It reads no data: scrub does.",
		Args:  cobra.NoArgs,
	}
	r := a.newStripeReporter(cmd, "checking", "checked")
	r.listDamage = true
	cmd.RunE = a.withArchive(func(ctx context.Context, archive archive, _ []string) error {
		return report(r, func(watch fta.Watch) (jsonCheck, string, error) {
			s, err := archive.Check(ctx, watch)
			line := fmt.Sprintf("checked %s, %s and %s: %s, %s, %s of garbage", count(s.Files, "file", "files"), count(s.Dirs, "directory", "directories"),
				count(s.Stripes, "stripe", "stripes"), count(s.Problems, "problem", "problems"), count(s.DamagedShards, "damaged shard", "damaged shards"), size(s.GarbageBytes))
			if s.UnlistedDisks > 0 {
				line += "; " + count(s.UnlistedDisks, "disk is", "disks are") + " out of reach"
			}
			if s.Problems == 0 {
				line = unless(err, line)
			}
			return jsonCheck(s), line + unclaimed(s.UnclaimedBytes), err
		})
	})
	return cmd
}

type jsonRebuild struct {
	Stripes    int64     `json:"stripes"`
	Unreadable int64     `json:"unreadable_stripes"`
	Files      int64     `json:"files"`
	Dirs       int64     `json:"directories"`
	Incomplete int64     `json:"incomplete_files"`
	Snapshot   time.Time `json:"snapshot,omitzero"`
}

func (a *app) rebuildCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "rebuild-catalog",
		Short: "Make a new catalog from the shards and the keyring",
		Long: `Rebuild-catalog is for an archive whose catalog is gone; it never writes over one. It cannot know of the moves, removals,
quotas, owners and modes since the last gc or snapshot.`,
		Args: cobra.NoArgs,
	}
	var opts fta.RebuildOptions
	r := a.newStripeReporter(cmd, "rebuilding", "rebuilt")
	cmd.Flags().BoolVar(&opts.Force, "force", false, "finish even if disks that are down, or a missing key, leave stripes unreadable")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		a.started = true
		if err := a.onMover(); err != nil {
			return err
		}
		return report(r, func(watch fta.Watch) (jsonRebuild, string, error) {
			opts.Watch = watch
			s, err := fta.RebuildCatalog(cmd.Context(), a.configPath, opts)
			line := fmt.Sprintf("found %s and %s in %s", count(s.Files, "file", "files"), count(s.Dirs, "directory", "directories"), count(s.Stripes, "stripe", "stripes"))
			if s.Snapshot = s.Snapshot.UTC(); s.Snapshot.IsZero() {
				line += "; there was no snapshot, so all is where it was first put, even if it was removed since"
			} else {
				line += "; moves and removals are as of " + s.Snapshot.Local().Format(time.RFC3339)
			}
			if !errors.Is(err, fta.ErrLost) {
				line = unless(err, line)
			}
			return jsonRebuild(s), line, err
		})
	}
	return cmd
}
