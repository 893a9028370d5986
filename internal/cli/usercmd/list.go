package usercmd

import (
	"context"
	"fmt"
	"path"
	"time"

	"github.com/spf13/cobra"

	"nlda/fta"
	"nlda/internal/cli/app"
	"nlda/internal/cli/browse"
	"nlda/internal/cli/display"
	"nlda/internal/cli/jsonout"
	"nlda/internal/host/config"
)

func humanFlag(cmd *cobra.Command, into *bool) {
	cmd.Flags().BoolVarP(into, "human-readable", "h", false, "show sizes such as 1.5GiB")
}

func lsCommand(a *app.App) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "ls [PATH...]",
		Short: "List archived files",
		Long: `Ls lists a directory by name, in byte order. With -R, several paths or a glob, it shows whole paths.
Quote a glob to keep it from the shell. -t, -S and -r sort the whole listing as one, and not each directory by itself.`,
		Example:           "  fta ls -lh /campaign\n  fta ls '/campaign/**/*.h5'",
		ValidArgsFunction: a.CompleteArchivePath(0),
	}
	var opts fta.ListOptions
	var long, human, nul, trash bool
	var ending config.Duration
	var order browse.Order
	flags := cmd.Flags()
	flags.BoolVarP(&long, "long", "l", false, "show mode, owner, size and mtime")
	flags.BoolVarP(&opts.Recursive, "recursive", "R", false, "list all below, too")
	flags.BoolVarP(&opts.Self, "directory", "d", false, "list a directory itself, not what is in it")
	flags.BoolVarP(&nul, "null", "0", false, "end each line with a zero byte")
	flags.BoolP("all", "a", false, "accepted for habit's sake: no name is hidden")
	flags.BoolP("one-per-line", "1", false, "accepted for habit's sake: each name is on a line of its own")
	flags.BoolVarP(&order.ByTime, "sort-time", "t", false, "sort by mtime, the newest first")
	flags.BoolVarP(&order.BySize, "sort-size", "S", false, "sort by size, the largest first")
	flags.BoolVarP(&order.Reverse, "reverse", "r", false, "reverse the order")
	cmd.MarkFlagsMutuallyExclusive("sort-time", "sort-size")
	humanFlag(cmd, &human)
	app.AddNoGlobFlag(cmd, &opts.NoGlob)
	flags.BoolVar(&trash, "trash", false, "list what is in the trash at or below PATH")
	flags.Var(&ending, "expiring", "list the directories at or below PATH whose lifetime ends within this time, such as 30d")
	cmd.MarkFlagsMutuallyExclusive("trash", "expiring")
	a.AddJSONFlag(cmd)
	cmd.RunE = a.WithArchive(func(ctx context.Context, archive app.Archive, args []string) error {
		args, opts.Watch = app.OrRoot(args), a.WatchProblems()
		list, end, who := jsonout.NewArray[jsonout.Info](a.Out), "\n", newOwners()
		if a.JSON {
			defer list.Close()
		} else if nul {
			end = "\x00"
		}
		show := func(t fta.Trashed, name string) error {
			if a.JSON {
				j := jsonout.NewInfo(t.Info)
				j.TrashID, j.Removed, j.Expires = t.ID, t.Removed.UTC(), t.Expires.UTC()
				return list.Add(j)
			}
			line := a.Name(name)
			if long {
				line = fmt.Sprintf("%s %-8s %-8s %12s %s %s", modeString(t.Info), who.user(t.UID), who.group(t.GID),
					display.SizeIf(human, t.Size), t.ModTime.Format(display.TimeLayout), line) + notes(a, t)
			}
			_, err := fmt.Fprint(a.Out, line, end)
			return err
		}
		entries := func(visit func(fta.Trashed) error) error {
			switch {
			case trash:
				return archive.ListTrash(ctx, args, opts, visit)
			case ending.Duration > 0:
				return a.WithNames(ctx, archive, args, opts.NoGlob, func(paths []string) error {
					return archive.ListTerms(ctx, paths, opts.Watch, func(info fta.Info) error {
						if ends := info.Terms.Ends; ends.IsZero() || time.Until(ends) > ending.Duration {
							return nil
						}
						return visit(fta.Trashed{Info: info})
					})
				})
			}
			return archive.List(ctx, args, opts, func(info fta.Info) error { return visit(fta.Trashed{Info: info}) })
		}
		only := path.Clean("/" + args[0])
		oneDir := len(args) == 1 && !opts.Recursive && !opts.Self && !trash && ending.Duration <= 0
		return order.Apply(ctx, entries, func(t fta.Trashed) error {
			if oneDir && path.Dir(t.Path) == only {
				return show(t, path.Base(t.Path))
			}
			return show(t, t.Path)
		})
	})
	return cmd
}

// notes returns what follows the name in a long listing.
func notes(a *app.App, t fta.Trashed) (text string) {
	if t.Type == fta.TypeSymlink {
		text = " -> " + a.Name(t.Target)
	}
	if t.ID != "" {
		text += fmt.Sprintf("  (id %s, removed %s, kept until %s)", t.ID, t.Removed.Format(display.TimeLayout), t.Expires.Format(display.TimeLayout))
	} else if !t.Terms.Ends.IsZero() {
		text += fmt.Sprintf("  (expires %s)", t.Terms.Ends.Format(display.TimeLayout))
	}
	return text
}
