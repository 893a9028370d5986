package usercmd

import (
	"context"
	"os"

	"github.com/spf13/cobra"

	"nlda/fta"
	"nlda/internal/cli/app"
	"nlda/internal/cli/exit"
	"nlda/internal/cli/progress"
	"nlda/internal/host/config"
)

func verifyCommand(a *app.App) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "verify PATH...",
		Short: "Check stored data, or compare it with local files",
		Long: `Verify reads the data and parity of each PATH, and checks every checksum and tag. It names damaged shards,
and exits 0 if all files can still be recalled. It warns if their margin is low.

With --against, exit 0 is leave to delete what the flags choose of DIR, as they would for a put.
It fails for any file that differs or is on one side only, if either side changes while it runs, if nothing is left to
compare, and if a lifetime has ended. Attributes that differ are warnings.`,
		Example:           "  fta verify /campaign/run42 --against run42 && rm -r run42",
		ValidArgsFunction: a.CompleteArchivePath(0),
	}
	var opts fta.VerifyOptions
	r := progress.NewReporter(a, cmd, "verifying", "verified")
	r.ListDamage()
	sel := newChoice(cmd)
	localChoiceFlags(cmd, &opts.OneFileSystem, &opts.FollowLinks)
	cmd.Flags().Lookup("files-from").Usage = "also check the archive paths in this `FILE`; with --against, compare only the local paths in it"
	cmd.Flags().StringVar(&opts.Against, "against", "", "compare PATH with this local `DIR` or file")
	var minMargin int
	cmd.Flags().IntVar(&minMargin, "min-margin", 0, "fail each file with a stripe that can lose fewer than `N` more shards")
	app.AddNoGlobFlag(cmd, &opts.NoGlob)
	cmd.Args = sel.args(0, "a path")
	cmd.RunE = a.WithArchive(func(ctx context.Context, archive app.Archive, args []string) error {
		// An unset variable in a script must not turn a comparison into a success.
		if cmd.Flags().Changed("against") && opts.Against == "" {
			return exit.UsageError("--against needs a directory or file")
		}
		if opts.Against != "" && len(args) == 0 {
			return exit.UsageError("--against needs the archive path to compare with")
		}
		chosen := sel.get(ctx)
		opts.Exclude, opts.Include, opts.NoRecursion, opts.List = chosen.Exclude, chosen.Include, chosen.NoRecursion, chosen.List
		if cmd.Flags().Changed("min-margin") {
			opts.MinMargin = &minMargin
		}
		return r.Transfer(func(watch fta.Watch) (fta.Summary, error) {
			opts.Watch = watch
			return archive.Verify(ctx, args, opts)
		})
	})
	return cmd
}

func catCommand(a *app.App) *cobra.Command {
	cmd := &cobra.Command{
		Use:               "cat PATH...",
		Short:             "Write archived files, or a range of each, to standard output",
		Example:           "  fta cat /campaign/run42.tar | tar x\n  fta cat --offset 1GiB --length 4096 /campaign/big.h5",
		Args:              app.NeedsArgs(1, "a path"),
		ValidArgsFunction: a.CompleteArchivePath(0),
	}
	var offset, length config.Size
	var noRepair, noGlob bool
	app.AddNoGlobFlag(cmd, &noGlob)
	noRepairFlag(cmd, &noRepair)
	cmd.Flags().Var(&offset, "offset", "start at this byte")
	cmd.Flags().Var(&length, "length", "write at most this many bytes (default: to the end)")
	cmd.RunE = a.WithArchive(func(ctx context.Context, archive app.Archive, args []string) error {
		opts := fta.CatOptions{Watch: a.WatchProblems(), Offset: int64(offset), NoRepair: noRepair, NoGlob: noGlob}
		if cmd.Flags().Changed("length") {
			opts.Length = new(int64(length))
		}
		summary, err := archive.Cat(ctx, os.Stdout, args, opts)
		progress.WarnOfShards(summary)
		return err
	})
	return cmd
}
