package main

import (
	"context"
	"fmt"
	"path"

	"github.com/spf13/cobra"

	"nlda/fta"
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
	var long, human, nul bool
	flags := cmd.Flags()
	flags.BoolVarP(&long, "long", "l", false, "show mode, owner, size and mtime")
	flags.BoolVarP(&opts.Recursive, "recursive", "R", false, "list all below, too")
	flags.BoolVarP(&opts.Self, "directory", "d", false, "list a directory itself, not what is in it")
	flags.BoolVarP(&nul, "null", "0", false, "end each line with a zero byte")
	flags.BoolP("all", "a", false, "accepted for habit's sake: no name is hidden")
	humanFlag(cmd, &human)
	a.jsonFlag(cmd)
	cmd.RunE = a.withArchive(func(ctx context.Context, archive *fta.Archive, args []string) error {
		args, opts.Watch = orRoot(args), a.problems()
		if a.json {
			list := jsonArray[jsonInfo]{app: a}
			defer list.close()
			return archive.List(ctx, args, opts, func(info fta.Info) error { return list.add(newJSONInfo(info)) })
		}
		end, who := "\n", newOwners()
		if nul {
			end = "\x00"
		}
		only := path.Clean("/" + args[0])
		return archive.List(ctx, args, opts, func(info fta.Info) error {
			name := info.Path
			if len(args) == 1 && !opts.Recursive && !opts.Self && path.Dir(name) == only {
				name = path.Base(name)
			}
			line := a.name(name)
			if long {
				line = fmt.Sprintf("%s %-8s %-8s %12s %s %s", modeString(info), who.user(info.UID), who.group(info.GID),
					sizeIf(human, info.Size), info.ModTime.Format("2006-01-02 15:04"), line)
				if info.Type == fta.TypeSymlink {
					line += " -> " + a.name(info.Target)
				}
			}
			_, err := fmt.Fprint(a.out, line, end)
			return err
		})
	})
	return cmd
}

type jsonUsage struct {
	jsonPath
	Files       int64 `json:"files"`
	Directories int64 `json:"directories"`
	Size        int64 `json:"size"`
	DataSize    int64 `json:"data_size"`
}

func (a *app) duCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:               "du [PATH...]",
		Short:             "Show the size of archived trees",
		Long:              "Du prints, for each PATH, the sum of its files' sizes in bytes, the number of files, and the path.",
		Example:           "  fta du -h '/campaign/*'",
		ValidArgsFunction: a.completeArchivePath(0),
	}
	var human bool
	humanFlag(cmd, &human)
	cmd.Flags().BoolP("summarize", "s", false, "accepted for habit's sake: there is always one line for each path")
	a.jsonFlag(cmd)
	cmd.RunE = a.withArchive(func(ctx context.Context, archive *fta.Archive, args []string) error {
		return archive.Usage(ctx, orRoot(args), a.problems(), func(u fta.Usage) error {
			if a.json {
				return printJSON(a, jsonUsage{newJSONPath(u.Path), u.Files, u.Dirs, u.Size, u.DataSize})
			}
			_, err := fmt.Fprintf(a.out, "%s\t%s\t%s\n", sizeIf(human, u.Size), count(u.Files, "file", "files"), a.name(u.Path))
			return err
		})
	})
	return cmd
}
