package admincmd

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"nlda/fta"
	"nlda/internal/cli/app"
	"nlda/internal/cli/display"
	"nlda/internal/cli/jsonout"
	"nlda/internal/cli/progress"
)

func unclaimed(bytes int64) string {
	if bytes == 0 {
		return ""
	}
	return fmt.Sprintf("; %s is in shards that have no record and hold no readable file, which only `gc --unclaimed` deletes", display.Size(bytes))
}

func gcCommand(a *app.App) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "gc",
		Short: "Free the room of expired trash and dead stripes",
		Long: `Gc destroys what has been in the trash for its time, moves directories whose lifetime has ended to the trash, repacks
mostly dead and tiny stripes, stores a snapshot of the catalog, and deletes the shards that nothing needs.
It runs beside anything else. If it cannot be sure what is live, it deletes nothing.`,
		Args: cobra.NoArgs,
	}
	var opts fta.CollectOptions
	r := progress.NewStripeReporter(a, cmd, "collecting", "destroyed")
	r.AddDryRunFlag(cmd)
	cmd.Flags().BoolVar(&opts.EmptyTrash, "empty-trash", false, "destroy all that is in the trash now, and what killed puts kept for resuming")
	cmd.Flags().BoolVar(&opts.Unclaimed, "unclaimed", false, "also delete shards that have no record in the catalog, if they hold no readable file")
	cmd.Flags().BoolVar(&opts.Inventory, "inventory", false, "also list every disk, for shards that no stripe's record names")
	cmd.Flags().BoolVar(&opts.TrustClock, "trust-clock", false, "go by this host's clock even if it seems to have jumped ahead")
	cmd.RunE = a.WithArchive(func(ctx context.Context, archive app.Archive, _ []string) error {
		return progress.Report(r, func(watch fta.Watch) (jsonout.Collect, string, error) {
			opts.Watch, opts.DryRun = watch, r.DryRun()
			s, err := archive.Collect(ctx, opts)
			line := fmt.Sprintf("%s %s, repacked %s, and freed %s in %s", r.Verb(), display.Count(s.Destroyed, "item", "items"),
				display.Count(s.Repacked, "stripe", "stripes"), display.Size(s.FreedBytes), display.Count(s.FreedShards, "shard", "shards"))
			if s.FreedShards == 0 {
				line = unless(err, line)
			}
			return jsonout.Collect(s), line + unclaimed(s.UnclaimedBytes), err
		})
	})
	return cmd
}

func snapshotCommand(a *app.App) *cobra.Command {
	return &cobra.Command{
		Use:   "snapshot",
		Short: "Store the catalog's names in stripes, so that a rebuild knows of moves and removals",
		Args:  cobra.NoArgs,
		RunE:  a.WithArchive(func(ctx context.Context, archive app.Archive, _ []string) error { return archive.Snapshot(ctx) }),
	}
}

func checkCommand(a *app.App) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "check",
		Short: "Cross-check the catalog and the shards",
		Long: `Check makes sure that the catalog is the current one, that its rows can be read, that every entry leads to live stripes,
and that their shards are on the disks. It reads no file data: scrub does.
On a large archive, checks that run at once share the work, and one that is stopped goes on from there when it is run again.
With --repair it first mends the rows that are damaged or missing, from the shards where it can, and sets the others aside.`,
		Args: cobra.NoArgs,
	}
	r := progress.NewStripeReporter(a, cmd, "checking", "checked")
	r.ListDamage()
	var repair, restart bool
	cmd.Flags().BoolVar(&restart, "restart", false, "begin a new check, even if the last is unfinished")
	cmd.Flags().BoolVar(&repair, "repair", false, "first mend the catalog's rows that are damaged or missing")
	cmd.RunE = a.WithArchive(func(ctx context.Context, archive app.Archive, _ []string) error {
		return progress.Report(r, func(watch fta.Watch) (jsonout.Check, string, error) {
			var mended fta.MendSummary
			if repair {
				var err error
				if mended, err = archive.MendCatalog(ctx, fta.Watch{OnEvent: watch.OnEvent}); err != nil {
					return jsonout.Check{MendedRows: mended.Rows, RecoveredFiles: mended.Files}, "", err
				}
			}
			check := archive.Check
			if restart {
				check = archive.RestartCheck
			}
			s, err := check(ctx, watch)
			line := fmt.Sprintf("checked %s, %s and %s: %s, %s, %s of garbage", display.Count(s.Files, "file", "files"), display.Count(s.Dirs, "directory", "directories"),
				display.Count(s.Stripes, "stripe", "stripes"), display.Count(s.Problems, "problem", "problems"), display.Count(s.DamagedShards, "damaged shard", "damaged shards"), display.Size(s.GarbageBytes))
			if s.UnlistedDisks > 0 {
				line += "; " + display.Count(s.UnlistedDisks, "disk is", "disks are") + " out of reach"
			}
			if !s.Resumed.IsZero() {
				line += "; this check began at " + s.Resumed.Format(time.RFC3339)
			}
			if repair {
				line = fmt.Sprintf("mended %s and recovered %s; %s", display.Count(mended.Rows, "row", "rows"), display.Count(mended.Files, "file", "files"), line)
			}
			if s.Problems == 0 || s.Stripes+s.Files+s.Dirs == 0 {
				line = unless(err, line)
			}
			return jsonout.Check{
				Files: s.Files, Dirs: s.Dirs, Stripes: s.Stripes, Problems: s.Problems, DamagedShards: s.DamagedShards, UnlistedDisks: s.UnlistedDisks,
				GarbageBytes: s.GarbageBytes, UnclaimedBytes: s.UnclaimedBytes, MendedRows: mended.Rows, RecoveredFiles: mended.Files,
				Resumed: !s.Resumed.IsZero(),
			}, line + unclaimed(s.UnclaimedBytes), err
		})
	})
	return cmd
}

func rebuildCommand(a *app.App) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "rebuild-catalog",
		Short: "Make a new catalog from the shards and the keyring",
		Long: `Rebuild-catalog is for an archive whose catalog is gone; it never writes over one. It cannot know of the moves, removals,
quotas, owners and modes since the last gc or snapshot. From its start, any other catalog of the archive is refused as outdated.
On a large archive, more rebuilds on other hosts help the first to read the stripes, and exit 75. What has been read is kept if it is stopped.
With --merge it keeps the catalog that is in place, makes it the current one, and adds all the files that it lacks. That is for an
old copy, or for one that has come back after a rebuild.`,
		Args: cobra.NoArgs,
	}
	var opts fta.RebuildOptions
	r := progress.NewStripeReporter(a, cmd, "rebuilding", "rebuilt")
	cmd.Flags().BoolVar(&opts.Force, "force", false, "finish even if disks that are down, or a missing key, leave stripes unreadable")
	cmd.Flags().BoolVar(&opts.Merge, "merge", false, "add to the catalog that is in place, and make it the current one")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		a.Start()
		if err := a.RequireMover(); err != nil {
			return err
		}
		app.DenyWritesByOthers()
		return progress.Report(r, func(watch fta.Watch) (jsonout.Rebuild, string, error) {
			opts.Watch = watch
			s, err := fta.RebuildCatalog(cmd.Context(), a.ConfigPath, opts)
			line := fmt.Sprintf("found %s and %s in %s", display.Count(s.Files, "file", "files"), display.Count(s.Dirs, "directory", "directories"), display.Count(s.Stripes, "stripe", "stripes"))
			s.Snapshot = s.Snapshot.UTC()
			switch {
			case opts.Merge:
				line += "; moves and removals are as this catalog had them"
			case s.Snapshot.IsZero():
				line += "; there was no snapshot, so all is where it was first put, even if it was removed since"
			default:
				line += "; moves and removals are as of " + s.Snapshot.Local().Format(time.RFC3339)
			}
			if !errors.Is(err, fta.ErrLost) {
				line = unless(err, line)
			}
			return jsonout.Rebuild(s), line, err
		})
	}
	return cmd
}
