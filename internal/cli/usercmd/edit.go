package usercmd

import (
	"context"
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"nlda/fta"
	"nlda/internal/cli/app"
	"nlda/internal/cli/display"
	"nlda/internal/cli/progress"
)

func rmCommand(a *app.App) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "rm PATH...",
		Short: "Move archived files to the trash",
		Long: "Rm moves each PATH to the trash, where it stays for the configured time. `fta undelete` brings it back.\n" +
			"A PATH that names nothing, in the archive or in the trash, is tried as a glob. In scripts, give --no-glob.",
		Example:           "  fta rm -r /campaign/run41\n  fta rm '/campaign/*.tmp'",
		Args:              app.NeedsArgs(1, "a path"),
		ValidArgsFunction: a.CompleteArchivePath(0),
	}
	var opts fta.RemoveOptions
	r := progress.NewReporter(a, cmd, "removing", "removed")
	r.AddDryRunFlag(cmd)
	app.AddNoGlobFlag(cmd, &opts.NoGlob)
	cmd.Flags().BoolVarP(&opts.Recursive, "recursive", "r", false, "remove directories too, with all that is in them")
	cmd.Flags().BoolVarP(&opts.Recursive, "recurse", "R", false, "the same as -r")
	cmd.Flags().BoolVarP(&opts.Force, "force", "f", false, "a path that names nothing is no error")
	cmd.RunE = a.WithArchive(func(ctx context.Context, archive app.Archive, args []string) error {
		return r.Edit(func(watch fta.Watch) (fta.Summary, error) {
			opts.Watch, opts.DryRun = watch, r.DryRun()
			return archive.Remove(ctx, args, opts)
		})
	})
	return cmd
}

func mvCommand(a *app.App) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "mv SRC... DEST",
		Short: "Move or rename archived files",
		Long: `Mv moves each SRC to DEST/basename(SRC), and makes DEST if need be. To rename, give -T.
It copies no data. A file that is in the way goes to the trash.`,
		Example:           "  fta mv /campaign/run41 /campaign/old\n  fta mv -T /campaign/draft /campaign/final",
		Args:              app.NeedsArgs(2, "a source and a destination"),
		ValidArgsFunction: a.CompleteArchivePath(0),
	}
	var opts fta.MoveOptions
	r := progress.NewReporter(a, cmd, "moving", "moved to")
	app.AddNoGlobFlag(cmd, &opts.NoGlob)
	cmd.Flags().BoolVarP(&opts.AsName, "no-target-directory", "T", false, "DEST is the new name itself")
	cmd.RunE = a.WithArchive(func(ctx context.Context, archive app.Archive, args []string) error {
		sources, dest := args[:len(args)-1], args[len(args)-1]
		_, absent := archive.Stat(ctx, dest)
		return r.Edit(func(watch fta.Watch) (fta.Summary, error) {
			opts.Watch = watch
			s, err := archive.Move(ctx, sources, dest, opts)
			if err == nil && absent != nil && !opts.AsName && s.Files+s.Dirs == 1 && !a.Quiet && !a.JSON {
				fmt.Fprintf(os.Stderr, "fta: made the directory %s, and moved it into that; -T would have renamed it\n", display.Quote(dest))
			}
			return s, err
		})
	})
	return cmd
}

func undeleteCommand(a *app.App) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "undelete PATH...",
		Short: "Bring files back from the trash",
		Long: `Undelete brings back what was last removed or overwritten at each PATH, which may lie inside a directory that is in the
trash. The last name of a PATH may be a glob.`,
		Example:           "  fta ls --trash /campaign\n  fta undelete /campaign/run41\n  fta undelete /campaign/notes.txt --as /campaign/notes.old",
		Args:              app.NeedsArgs(1, "a path"),
		ValidArgsFunction: a.CompleteArchivePath(0),
	}
	var opts fta.UndeleteOptions
	r := progress.NewReporter(a, cmd, "undeleting", "undeleted")
	app.AddNoGlobFlag(cmd, &opts.NoGlob)
	cmd.Flags().StringVar(&opts.ID, "id", "", "bring back the version with this `ID`, from ls --trash -l")
	cmd.Flags().StringVar(&opts.As, "as", "", "bring it back under this `PATH`")
	cmd.Flags().BoolVar(&opts.Overwrite, "overwrite", false, "move a file that is in the way to the trash")
	cmd.RunE = a.WithArchive(func(ctx context.Context, archive app.Archive, args []string) error {
		return r.Edit(func(watch fta.Watch) (fta.Summary, error) {
			opts.Watch = watch
			return archive.Undelete(ctx, args, opts)
		})
	})
	return cmd
}

func mkdirCommand(a *app.App) *cobra.Command {
	cmd := &cobra.Command{
		Use:               "mkdir PATH...",
		Short:             "Make directories in the archive, with their parents",
		Args:              app.NeedsArgs(1, "a path"),
		ValidArgsFunction: a.CompleteArchivePath(0),
		RunE: a.WithArchive(func(ctx context.Context, archive app.Archive, args []string) error {
			if err := archive.Mkdir(ctx, args...); err != nil {
				return err
			}
			// Mkdir has no events, so a listing gives the warnings of lifetimes. The directories are made, whatever becomes of that.
			opts := fta.ListOptions{Watch: a.WatchOnly(fta.EventWarning), Self: true}
			_ = archive.List(ctx, args, opts, func(fta.Info) error { return nil })
			return nil
		}),
	}
	cmd.Flags().BoolP("parents", "p", false, "accepted for habit's sake: parents are always made")
	return cmd
}
