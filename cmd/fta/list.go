package main

import (
	"context"
	"fmt"
	"path"
	"time"

	"github.com/spf13/cobra"

	"nlda/fta"
	"nlda/internal/host/config"
)

func orRoot(args []string) []string {
	if len(args) == 0 {
		return []string{"/"}
	}
	return args
}

func humanFlag(cmd *cobra.Command, into *bool) {
	cmd.Flags().BoolVarP(into, "human-readable", "h", false, "show sizes such as 1.5GiB")
}

func (a *app) lsCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "ls [PATH...]",
		Short: "List archived files",
		Long: `Ls lists a directory by name, in byte order. With -R, several paths or a glob, it shows whole paths.
Quote a glob to keep it from the shell.`,
		Example:           "  fta ls -lh /campaign\n  fta ls '/campaign/**/*.h5'",
		ValidArgsFunction: a.completeArchivePath(0),
	}
	var opts fta.ListOptions
	var long, human, nul, trash bool
	var ending config.Duration
	flags := cmd.Flags()
	flags.BoolVarP(&long, "long", "l", false, "show mode, owner, size and mtime")
	flags.BoolVarP(&opts.Recursive, "recursive", "R", false, "list all below, too")
	flags.BoolVarP(&opts.Self, "directory", "d", false, "list a directory itself, not what is in it")
	flags.BoolVarP(&nul, "null", "0", false, "end each line with a zero byte")
	flags.BoolP("all", "a", false, "accepted for habit's sake: no name is hidden")
	humanFlag(cmd, &human)
	noGlobFlag(cmd, &opts.NoGlob)
	flags.BoolVar(&trash, "trash", false, "list what is in the trash at or below PATH")
	flags.Var(&ending, "expiring", "list the directories at or below PATH whose lifetime ends within this time, such as 30d")
	cmd.MarkFlagsMutuallyExclusive("trash", "expiring")
	a.jsonFlag(cmd)
	cmd.RunE = a.withArchive(func(ctx context.Context, archive archive, args []string) error {
		args, opts.Watch = orRoot(args), a.problems()
		list, end, who := jsonArray[jsonInfo]{app: a}, "\n", newOwners()
		if a.json {
			defer list.close()
		} else if nul {
			end = "\x00"
		}
		show := func(t fta.Trashed, name string) error {
			if a.json {
				j := newJSONInfo(t.Info)
				j.TrashID, j.Removed, j.Expires = t.ID, t.Removed.UTC(), t.Expires.UTC()
				return list.add(j)
			}
			line := a.name(name)
			if long {
				line = fmt.Sprintf("%s %-8s %-8s %12s %s %s", modeString(t.Info), who.user(t.UID), who.group(t.GID),
					sizeIf(human, t.Size), t.ModTime.Format(minutes), line) + a.notes(t)
			}
			_, err := fmt.Fprint(a.out, line, end)
			return err
		}
		switch {
		case trash:
			return archive.ListTrash(ctx, args, opts, func(t fta.Trashed) error { return show(t, t.Path) })
		case ending.Duration > 0:
			return a.withNames(ctx, archive, args, opts.NoGlob, func(paths []string) error {
				return archive.ListTerms(ctx, paths, opts.Watch, func(info fta.Info) error {
					if ends := info.Terms.Ends; ends.IsZero() || time.Until(ends) > ending.Duration {
						return nil
					}
					return show(fta.Trashed{Info: info}, info.Path)
				})
			})
		}
		only := path.Clean("/" + args[0])
		return archive.List(ctx, args, opts, func(info fta.Info) error {
			if len(args) == 1 && !opts.Recursive && !opts.Self && path.Dir(info.Path) == only {
				return show(fta.Trashed{Info: info}, path.Base(info.Path))
			}
			return show(fta.Trashed{Info: info}, info.Path)
		})
	})
	return cmd
}

const minutes = "2006-01-02 15:04"

// notes is what follows the name in a long listing.
func (a *app) notes(t fta.Trashed) (text string) {
	if t.Type == fta.TypeSymlink {
		text = " -> " + a.name(t.Target)
	}
	if t.ID != "" {
		text += fmt.Sprintf("  (id %s, removed %s, kept until %s)", t.ID, t.Removed.Format(minutes), t.Expires.Format(minutes))
	} else if !t.Terms.Ends.IsZero() {
		text += fmt.Sprintf("  (expires %s)", t.Terms.Ends.Format(minutes))
	}
	return text
}

type jsonUsage struct {
	jsonPath
	Files       int64 `json:"files"`
	Directories int64 `json:"directories"`
	Size        int64 `json:"size"`
	DataSize    int64 `json:"data_size"`
}

func newJSONUsage(u fta.Usage) jsonUsage {
	return jsonUsage{newJSONPath(u.Path), u.Files, u.Dirs, u.Size, u.DataSize}
}

func (a *app) duCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:               "du [PATH...]",
		Short:             "Show the size of archived trees",
		Long:              "Du prints, for each PATH, the sum of its files' sizes in bytes, the number of files, and the path.",
		Example:           "  fta du -h '/campaign/*'",
		ValidArgsFunction: a.completeArchivePath(0),
	}
	var human, noGlob bool
	noGlobFlag(cmd, &noGlob)
	humanFlag(cmd, &human)
	cmd.Flags().BoolP("summarize", "s", false, "accepted for habit's sake: there is always one line for each path")
	a.jsonFlag(cmd)
	cmd.RunE = a.withArchive(func(ctx context.Context, archive archive, args []string) error {
		show := func(u fta.Usage) error {
			if a.json {
				return printJSON(a, newJSONUsage(u))
			}
			_, err := fmt.Fprintf(a.out, "%s\t%s\t%s\n", sizeIf(human, u.Size), count(u.Files, "file", "files"), a.name(u.Path))
			return err
		}
		return a.withNames(ctx, archive, orRoot(args), noGlob, func(paths []string) error { return archive.Usage(ctx, paths, a.problems(), show) })
	})
	return cmd
}
