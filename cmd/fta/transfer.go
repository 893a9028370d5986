package main

import (
	"context"
	"fmt"
	"os"
	"slices"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"nlda/fta"
	"nlda/internal/host/config"
)

func dryRunFlag(cmd *cobra.Command, r *reporter) {
	cmd.Flags().BoolVarP(&r.dryRun, "dry-run", "n", false, "list what would be done, and change nothing")
}

func noRepairFlag(cmd *cobra.Command, into *bool) {
	cmd.Flags().BoolVar(into, "no-repair", false, "do not rewrite the defective shards that are read around")
}

func (a *app) putCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "put SRC... DEST",
		Short: "Archive files and directory trees",
		Long: `Put stores each SRC in the archive as DEST/basename(SRC), and makes DEST if need be.
When it exits 0, all of it is durable. Run the same command again to resume, or to store what has changed.
A symbolic link is stored as a link, but link/ stores the directory behind it. A DEST that is a local file, or a local
directory beside the sources, is taken for a source and refused: write DEST/. if it is meant.`,
		Example: `  fta put run42 /campaign
  find . -name '*.h5' -print0 | fta put --files-from - -0 --parents /campaign
  tar c run42 | fta put - -T /campaign/run42.tar`,
		ValidArgsFunction: a.completeArchivePath(1),
	}
	var opts fta.PutOptions
	var sha256 bool
	sel, r := newSelection(cmd), a.newReporter(cmd, "storing", "stored")
	dryRunFlag(cmd, r)
	cmd.Flags().BoolVar(&sha256, "sha256", false, "store each file's SHA-256 (default: as in the config)")
	cmd.Flags().BoolVar(&opts.Force, "force", false, "store even the files that have not changed")
	h := newHandoff(cmd, r, sel)
	cmd.Args = sel.args(1, "a source and a destination")
	cmd.RunE = a.withArchive(func(ctx context.Context, archive archive, args []string) error {
		sources, dest := args[:len(args)-1], args[len(args)-1]
		piped := slices.Contains(sources, "-")
		if piped && (len(sources) > 1 || !sel.AsName || sel.filesFrom != "") {
			return usageError("standard input has no name, so it goes alone and with -T: fta put - -T PATH")
		}
		if piped && (h.detach || h.slurm) {
			return usageError("standard input ends with this command, so it cannot go with --detach or --slurm")
		}
		if !sel.AsName && a.batchJob == nil { // a Slurm job was checked when it was submitted
			if err := checkPutDest(sources, dest); err != nil {
				return err
			}
		}
		if piped && term.IsTerminal(int(os.Stdin.Fd())) {
			fmt.Fprintln(os.Stderr, "fta: reading from the terminal: end with Ctrl-D")
		}
		if cmd.Flags().Changed("sha256") {
			opts.SHA256 = &sha256
		}
		if opts.DryRun = r.dryRun; piped {
			return r.run(func(watch fta.Watch) (fta.Summary, error) {
				opts.Watch = watch
				return archive.PutStream(ctx, os.Stdin, dest, opts)
			})
		}
		opts.Selection = sel.get(ctx)
		return h.transfer(ctx, archive, fta.Transfer{Sources: sources, Dest: dest, Put: &opts})
	})
	return cmd
}

func (a *app) getCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "get SRC... DEST",
		Short: "Recall files and directory trees",
		Long: `Get recalls each SRC from the archive as DEST/basename(SRC), and makes DEST if need be.
A file gets its name only when it is whole and authentic. Identical files are skipped, and different ones are
replaced only with --overwrite. Run the same command again to resume.`,
		Example: `  fta get /campaign/run42 /scratch/me
  fta get '/campaign/run*/summary.h5' --parents .`,
		ValidArgsFunction: a.completeArchivePath(0),
	}
	var opts fta.GetOptions
	sel, r, flags := newSelection(cmd), a.newReporter(cmd, "recalling", "recalled"), cmd.Flags()
	dryRunFlag(cmd, r)
	flags.BoolVar(&opts.Overwrite, "overwrite", false, "replace local files that differ")
	flags.BoolVar(&opts.Touch, "touch", false, "set the mtime to now, as well as the atime")
	flags.BoolVar(&opts.LayoutXattrs, "layout-xattrs", false, "also restore lustre.* and other layout attributes")
	flags.BoolVar(&opts.NoXattrs, "no-xattrs", false, "restore no extended attributes or ACLs")
	noRepairFlag(cmd, &opts.NoRepair)
	var noGlob bool
	noGlobFlag(cmd, &noGlob)
	cmd.MarkFlagsMutuallyExclusive("layout-xattrs", "no-xattrs")
	h := newHandoff(cmd, r, sel)
	cmd.Args = sel.args(1, "a source and a destination")
	cmd.RunE = a.withArchive(func(ctx context.Context, archive archive, args []string) error {
		sources, dest := args[:len(args)-1], args[len(args)-1]
		if dest == "-" {
			return usageError("`fta cat` writes a file to standard output; for a directory named -, write ./-")
		}
		if !sel.AsName && a.batchJob == nil {
			if err := checkGetDest(ctx, archive, sources, dest); err != nil {
				return err
			}
		}
		opts.Selection, opts.DryRun = sel.get(ctx), r.dryRun
		if noGlob {
			sources, opts.Selection = nil, asNames(sources, opts.Selection)
		}
		return h.transfer(ctx, archive, fta.Transfer{Sources: sources, Dest: dest, Get: &opts})
	})
	return cmd
}

func (a *app) verifyCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "verify PATH...",
		Short: "Check stored data, or compare it with local files",
		Long: `Verify reads the data and parity of each PATH, and checks every checksum and tag. It names damaged shards,
and exits 0 if all files can still be recalled. It warns if their margin is low.

With --against, exit 0 is leave to delete all of DIR, less the excludes. It fails for any file that differs or is on one
side only, if either side changes while it runs, if the excludes leave nothing to compare, and if a lifetime has ended.
Attributes that differ are warnings.`,
		Example:           "  fta verify /campaign/run42 --against run42 && rm -r run42",
		ValidArgsFunction: a.completeArchivePath(0),
	}
	var opts fta.VerifyOptions
	r := a.newReporter(cmd, "verifying", "verified")
	r.listDamage = true
	excludeFlag(cmd, &opts.Exclude)
	cmd.Flags().StringVar(&opts.Against, "against", "", "compare PATH with this local `DIR` or file")
	var minMargin int
	cmd.Flags().IntVar(&minMargin, "min-margin", 0, "fail each file with a stripe that can lose fewer than `N` more shards")
	noGlobFlag(cmd, &opts.NoGlob)
	cmd.Args = needs(1, "a path")
	cmd.RunE = a.withArchive(func(ctx context.Context, archive archive, args []string) error {
		// An unset variable in a script must not turn a comparison into a success.
		if cmd.Flags().Changed("against") && opts.Against == "" {
			return usageError("--against needs a directory or file")
		}
		if cmd.Flags().Changed("min-margin") {
			opts.MinMargin = &minMargin
		}
		return r.run(func(watch fta.Watch) (fta.Summary, error) {
			opts.Watch = watch
			return archive.Verify(ctx, args, opts)
		})
	})
	return cmd
}

func (a *app) catCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:               "cat PATH...",
		Short:             "Write archived files, or a range of each, to standard output",
		Example:           "  fta cat /campaign/run42.tar | tar x\n  fta cat --offset 1GiB --length 4096 /campaign/big.h5",
		Args:              needs(1, "a path"),
		ValidArgsFunction: a.completeArchivePath(0),
	}
	var offset, length config.Size
	var noRepair, noGlob bool
	noGlobFlag(cmd, &noGlob)
	noRepairFlag(cmd, &noRepair)
	cmd.Flags().Var(&offset, "offset", "start at this byte")
	cmd.Flags().Var(&length, "length", "write at most this many bytes (default: to the end)")
	cmd.RunE = a.withArchive(func(ctx context.Context, archive archive, args []string) error {
		opts := fta.CatOptions{Watch: a.problems(), Offset: int64(offset), NoRepair: noRepair, NoGlob: noGlob}
		if cmd.Flags().Changed("length") {
			opts.Length = new(int64(length))
		}
		summary, err := archive.Cat(ctx, os.Stdout, args, opts)
		warnOfShards(summary)
		return err
	})
	return cmd
}

func (a *app) mkdirCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:               "mkdir PATH...",
		Short:             "Make directories in the archive, with their parents",
		Args:              needs(1, "a path"),
		ValidArgsFunction: a.completeArchivePath(0),
		RunE: a.withArchive(func(ctx context.Context, archive archive, args []string) error {
			return archive.Mkdir(ctx, args...)
		}),
	}
	cmd.Flags().BoolP("parents", "p", false, "accepted for habit's sake: parents are always made")
	return cmd
}
