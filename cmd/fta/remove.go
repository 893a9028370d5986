package main

import (
	"context"
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"nlda/fta"
)

// changes is run for a call that only changes names.
func (r *reporter) changes(call func(fta.Watch) (fta.Summary, error)) error {
	return report(r, func(watch fta.Watch) (jsonSummary, string, error) {
		s, err := call(watch)
		return newJSONSummary(s), "", err
	})
}

func (a *app) rmCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "rm PATH...",
		Short: "Move archived files to the trash",
		Long: "Rm moves each PATH to the trash, where it stays for the configured time. `fta undelete` brings it back.\n" +
			"A PATH that names nothing, in the archive or in the trash, is tried as a glob. In scripts, give --no-glob.",
		Example:           "  fta rm -r /campaign/run41\n  fta rm '/campaign/*.tmp'",
		Args:              needs(1, "a path"),
		ValidArgsFunction: a.completeArchivePath(0),
	}
	var opts fta.RemoveOptions
	r := a.newReporter(cmd, "removing", "removed")
	dryRunFlag(cmd, r)
	noGlobFlag(cmd, &opts.NoGlob)
	cmd.Flags().BoolVarP(&opts.Recursive, "recursive", "r", false, "remove directories too, with all that is in them")
	cmd.Flags().BoolVarP(&opts.Force, "force", "f", false, "a path that names nothing is no error")
	cmd.RunE = a.withArchive(func(ctx context.Context, archive archive, args []string) error {
		return r.changes(func(watch fta.Watch) (fta.Summary, error) {
			opts.Watch, opts.DryRun = watch, r.dryRun
			return archive.Remove(ctx, args, opts)
		})
	})
	return cmd
}

func (a *app) mvCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "mv SRC... DEST",
		Short: "Move or rename archived files",
		Long: `Mv moves each SRC to DEST/basename(SRC), and makes DEST if need be. To rename, give -T.
It copies no data. A file that is in the way goes to the trash.`,
		Example:           "  fta mv /campaign/run41 /campaign/old\n  fta mv -T /campaign/draft /campaign/final",
		Args:              needs(2, "a source and a destination"),
		ValidArgsFunction: a.completeArchivePath(0),
	}
	var opts fta.MoveOptions
	r := a.newReporter(cmd, "moving", "moved to")
	noGlobFlag(cmd, &opts.NoGlob)
	cmd.Flags().BoolVarP(&opts.AsName, "no-target-directory", "T", false, "DEST is the new name itself")
	cmd.RunE = a.withArchive(func(ctx context.Context, archive archive, args []string) error {
		sources, dest := args[:len(args)-1], args[len(args)-1]
		_, absent := archive.Stat(ctx, dest)
		return r.changes(func(watch fta.Watch) (fta.Summary, error) {
			opts.Watch = watch
			s, err := archive.Move(ctx, sources, dest, opts)
			if err == nil && absent != nil && !opts.AsName && s.Files+s.Dirs == 1 && !a.quiet && !a.json {
				fmt.Fprintf(os.Stderr, "fta: made the directory %s, and moved it into that; -T would have renamed it\n", quote(dest))
			}
			return s, err
		})
	})
	return cmd
}

func (a *app) undeleteCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "undelete PATH...",
		Short: "Bring files back from the trash",
		Long: `Undelete brings back what was last removed or overwritten at each PATH, which may lie inside a directory that is in the
trash. The last name of a PATH may be a glob.`,
		Example: "  fta ls --trash /campaign\n  fta undelete /campaign/run41\n  fta undelete /campaign/notes.txt --as /campaign/notes.old",
		Args:    needs(1, "a path"),
	}
	var opts fta.UndeleteOptions
	r := a.newReporter(cmd, "undeleting", "undeleted")
	noGlobFlag(cmd, &opts.NoGlob)
	cmd.Flags().StringVar(&opts.ID, "id", "", "bring back the version with this `ID`, from ls --trash -l")
	cmd.Flags().StringVar(&opts.As, "as", "", "bring it back under this `PATH`")
	cmd.Flags().BoolVar(&opts.Overwrite, "overwrite", false, "move a file that is in the way to the trash")
	cmd.RunE = a.withArchive(func(ctx context.Context, archive archive, args []string) error {
		return r.changes(func(watch fta.Watch) (fta.Summary, error) {
			opts.Watch = watch
			return archive.Undelete(ctx, args, opts)
		})
	})
	return cmd
}
