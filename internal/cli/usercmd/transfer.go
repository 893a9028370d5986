package usercmd

import (
	"context"
	"fmt"
	"os"
	"slices"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"nlda/fta"
	"nlda/internal/cli/app"
	"nlda/internal/cli/exit"
	"nlda/internal/cli/progress"
)

func noRepairFlag(cmd *cobra.Command, into *bool) {
	cmd.Flags().BoolVar(into, "no-repair", false, "do not rewrite the defective shards that are read around")
}

func keepFlags(cmd *cobra.Command, update, ignoreExisting *bool, updateDoes, side string) {
	cmd.Flags().BoolVarP(update, "update", "u", false, updateDoes)
	cmd.Flags().BoolVar(ignoreExisting, "ignore-existing", false, "keep all "+side+" files that are in the way")
}

// ownLogs returns the paths of standard output and standard error, where those are regular files.
func ownLogs() (paths []string) {
	for _, out := range []*os.File{os.Stdout, os.Stderr} {
		st, statErr := out.Stat()
		path, err := os.Readlink(fmt.Sprint("/proc/self/fd/", out.Fd()))
		if statErr == nil && err == nil && st.Mode().IsRegular() {
			paths = append(paths, path)
		}
	}
	return slices.Compact(paths)
}

// ifChanged returns the value of a flag whose default is in the config, or nil.
func ifChanged(cmd *cobra.Command, flag string, value bool) *bool {
	if !cmd.Flags().Changed(flag) {
		return nil
	}
	return &value
}

func putCommand(a *app.App) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "put SRC... DEST",
		Short: "Archive files and directory trees",
		Long: `Put stores each SRC in the archive as DEST/basename(SRC), and makes DEST if need be.
When it exits 0, all of it is durable. Run the same command again to resume, or to store what has changed.
A symbolic link is stored as a link, but link/ stores the directory behind it. A DEST that is a local file, or a local
directory beside the sources, is taken for a source and refused: write DEST/. if it is meant.`,
		Example: `  fta put run42 /campaign
  fta put --remove-source-files run41 /campaign
  find . -name '*.h5' -print0 | fta put --files-from - -0 --parents /campaign
  tar c run42 | fta put - -T /campaign/run42.tar`,
		ValidArgsFunction: a.CompleteArchivePath(1),
	}
	var opts fta.PutOptions
	var sha256 bool
	sel, r := newSelection(cmd), progress.NewReporter(a, cmd, "storing", "stored")
	r.AddDryRunFlag(cmd)
	cmd.Flags().BoolVar(&sha256, "sha256", false, "store each file's SHA-256 (default: as in the config)")
	cmd.Flags().BoolVar(&opts.Force, "force", false, "store even the files that have not changed")
	keepFlags(cmd, &opts.Update, &opts.IgnoreExisting, "keep the archived files that are newer than the local ones", "archived")
	localChoiceFlags(cmd, &opts.OneFileSystem, &opts.FollowLinks)
	cmd.Flags().BoolVar(&opts.RemoveSourceFiles, "remove-source-files", false,
		"remove each file once it has been read back from the archive, and then the empty directories")
	cmd.MarkFlagsMutuallyExclusive("remove-source-files", "dereference")
	h := newHandoff(a, cmd, r, sel)
	cmd.Args = sel.args(1, "a source and a destination")
	cmd.RunE = a.WithArchive(func(ctx context.Context, archive app.Archive, args []string) error {
		sources, dest := args[:len(args)-1], args[len(args)-1]
		piped := slices.Contains(sources, "-")
		if piped && (len(sources) > 1 || !sel.AsName || sel.filesFrom != "") {
			return exit.UsageError("standard input has no name, so it goes alone and with -T: fta put - -T PATH")
		}
		if piped && (h.detach || h.slurm) {
			return exit.UsageError("standard input ends with this command, so it cannot go with --detach or --slurm")
		}
		if !sel.AsName && a.BatchJob == nil { // a Slurm job was checked when it was submitted
			if err := checkPutDest(sources, dest); err != nil {
				return err
			}
		}
		if piped && term.IsTerminal(int(os.Stdin.Fd())) {
			fmt.Fprintln(os.Stderr, "fta: reading from the terminal: end with Ctrl-D")
		}
		opts.SHA256, opts.DryRun = ifChanged(cmd, "sha256", sha256), r.DryRun()
		if piped {
			return r.Transfer(func(watch fta.Watch) (fta.Summary, error) {
				opts.Watch = watch
				return archive.PutStream(ctx, os.Stdin, dest, opts)
			})
		}
		if opts.Selection = sel.get(ctx); !h.detach {
			opts.Logs = ownLogs()
		}
		return h.transfer(ctx, archive, fta.Transfer{Sources: sources, Dest: dest, Put: &opts})
	})
	return cmd
}

func getCommand(a *app.App) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "get SRC... DEST",
		Short: "Recall files and directory trees",
		Long: `Get recalls each SRC from the archive as DEST/basename(SRC), and makes DEST if need be.
A file gets its name only when it is whole and authentic. Identical files are skipped, and different ones are
replaced only with --overwrite or --update. Run the same command again to resume.`,
		Example: `  fta get /campaign/run42 /scratch/me
  fta get '/campaign/run*/summary.h5' --parents .`,
		ValidArgsFunction: a.CompleteArchivePath(0),
	}
	var opts fta.GetOptions
	sel, r, flags := newSelection(cmd), progress.NewReporter(a, cmd, "recalling", "recalled"), cmd.Flags()
	r.AddDryRunFlag(cmd)
	flags.BoolVar(&opts.Overwrite, "overwrite", false, "replace local files that differ")
	keepFlags(cmd, &opts.Update, &opts.IgnoreExisting, "replace local files that differ, unless they are newer", "local")
	cmd.MarkFlagsMutuallyExclusive("overwrite", "ignore-existing")
	var noGroup, noPerms bool
	flags.BoolVar(&noGroup, "no-group", false, "leave the group to the destination (default: as in the config)")
	flags.BoolVar(&noPerms, "no-perms", false, "let the umask or the destination's default ACL limit the modes (default: as in the config)")
	flags.BoolVar(&opts.Touch, "touch", false, "set the mtime to now, as well as the atime")
	flags.BoolVar(&opts.LayoutXattrs, "layout-xattrs", false, "also restore lustre.* and other layout attributes")
	flags.BoolVar(&opts.NoXattrs, "no-xattrs", false, "restore no extended attributes or ACLs")
	noRepairFlag(cmd, &opts.NoRepair)
	var noGlob bool
	app.AddNoGlobFlag(cmd, &noGlob)
	cmd.MarkFlagsMutuallyExclusive("layout-xattrs", "no-xattrs")
	h := newHandoff(a, cmd, r, sel)
	cmd.Args = sel.args(1, "a source and a destination")
	cmd.RunE = a.WithArchive(func(ctx context.Context, archive app.Archive, args []string) error {
		sources, dest := args[:len(args)-1], args[len(args)-1]
		if dest == "-" {
			return exit.UsageError("`fta cat` writes a file to standard output; for a directory named -, write ./-")
		}
		if !sel.AsName && a.BatchJob == nil {
			if err := checkGetDest(ctx, archive, sources, dest); err != nil {
				return err
			}
		}
		opts.Selection, opts.DryRun = sel.get(ctx), r.DryRun()
		opts.NoGroup, opts.NoPerms = ifChanged(cmd, "no-group", noGroup), ifChanged(cmd, "no-perms", noPerms)
		if noGlob {
			sources, opts.Selection = nil, asNames(sources, opts.Selection)
		}
		return h.transfer(ctx, archive, fta.Transfer{Sources: sources, Dest: dest, Get: &opts})
	})
	return cmd
}
