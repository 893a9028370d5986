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
	return fmt.Sprintf("; %s is in shards that have no record and hold no readable file, which only `gc --unclaimed` deletes", size(bytes))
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
	cmd.Flags().BoolVar(&opts.Unclaimed, "unclaimed", false, "also delete shards that have no record in the catalog, if they hold no readable file")
	cmd.Flags().BoolVar(&opts.TrustClock, "trust-clock", false, "go by this host's clock even if it seems to have jumped ahead")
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
	MendedRows     int64 `json:"mended_rows"`
	RecoveredFiles int64 `json:"recovered_files"`
}

func (a *app) checkCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "check",
		Short: "Cross-check the catalog and the shards",
		Long: `Check makes sure that the catalog is the current one, that its rows can be read, that every entry leads to live stripes,
and that their shards are on the disks. It reads no file data: scrub does.
With --repair it first mends the rows that are damaged or missing, from the shards where it can, and sets the others aside.`,
		Args: cobra.NoArgs,
	}
	r := a.newStripeReporter(cmd, "checking", "checked")
	r.listDamage = true
	var repair bool
	cmd.Flags().BoolVar(&repair, "repair", false, "first mend the catalog's rows that are damaged or missing")
	cmd.RunE = a.withArchive(func(ctx context.Context, archive archive, _ []string) error {
		return report(r, func(watch fta.Watch) (jsonCheck, string, error) {
			var mended fta.MendSummary
			if repair {
				var err error
				if mended, err = archive.MendCatalog(ctx, fta.Watch{OnEvent: watch.OnEvent}); err != nil {
					return jsonCheck{MendedRows: mended.Rows, RecoveredFiles: mended.Files}, "", err
				}
			}
			s, err := archive.Check(ctx, watch)
			line := fmt.Sprintf("checked %s, %s and %s: %s, %s, %s of garbage", count(s.Files, "file", "files"), count(s.Dirs, "directory", "directories"),
				count(s.Stripes, "stripe", "stripes"), count(s.Problems, "problem", "problems"), count(s.DamagedShards, "damaged shard", "damaged shards"), size(s.GarbageBytes))
			if s.UnlistedDisks > 0 {
				line += "; " + count(s.UnlistedDisks, "disk is", "disks are") + " out of reach"
			}
			if repair {
				line = fmt.Sprintf("mended %s and recovered %s; %s", count(mended.Rows, "row", "rows"), count(mended.Files, "file", "files"), line)
			}
			if s.Problems == 0 || s.Stripes+s.Files+s.Dirs == 0 {
				line = unless(err, line)
			}
			return jsonCheck{
				s.Files, s.Dirs, s.Stripes, s.Problems, s.DamagedShards, s.UnlistedDisks, s.GarbageBytes, s.UnclaimedBytes, mended.Rows, mended.Files,
			}, line + unclaimed(s.UnclaimedBytes), err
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
quotas, owners and modes since the last gc or snapshot. From its start, any other catalog of the archive is refused as outdated.
With --merge it keeps the catalog that is in place, makes it the current one, and adds all the files that it lacks. That is for an
old copy, or for one that has come back after a rebuild.`,
		Args: cobra.NoArgs,
	}
	var opts fta.RebuildOptions
	r := a.newStripeReporter(cmd, "rebuilding", "rebuilt")
	cmd.Flags().BoolVar(&opts.Force, "force", false, "finish even if disks that are down, or a missing key, leave stripes unreadable")
	cmd.Flags().BoolVar(&opts.Merge, "merge", false, "add to the catalog that is in place, and make it the current one")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		a.started = true
		if err := a.onMover(); err != nil {
			return err
		}
		return report(r, func(watch fta.Watch) (jsonRebuild, string, error) {
			opts.Watch = watch
			s, err := fta.RebuildCatalog(cmd.Context(), a.configPath, opts)
			line := fmt.Sprintf("found %s and %s in %s", count(s.Files, "file", "files"), count(s.Dirs, "directory", "directories"), count(s.Stripes, "stripe", "stripes"))
			if s.Snapshot = s.Snapshot.UTC(); opts.Merge {
				line += "; moves and removals are as this catalog had them"
			} else if s.Snapshot.IsZero() {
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
