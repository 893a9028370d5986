package usercmd

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"nlda/fta"
	"nlda/internal/cli/app"
	"nlda/internal/cli/browse"
	"nlda/internal/cli/find"
	"nlda/internal/cli/jsonout"
)

func findCommand(a *app.App) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "find [PATH...] [EXPRESSION]",
		Short: "Find archived files by name, size, age or owner",
		Long: `Find prints each path at or below PATH for which the expression is true. It takes these parts of GNU find:

  -name GLOB, -iname GLOB   the last name matches; -iname ignores case
  -path GLOB, -ipath GLOB   the whole path matches, and * matches / too
  -type f|d|l|p             a file, directory, symbolic link or FIFO
  -size [+-]N[cwbkMG]       more than, less than or just N units, rounded up
  -mtime [+-]N, -mmin [+-]N modified so many days, or minutes, ago
  -newer PATH               modified later than that file in the archive
  -user USER, -group GROUP  by name or by number
  -maxdepth N, -mindepth N  at most, or at least, N levels below PATH
  -print, -print0           print the path, and a newline or a zero byte
  ( ) ! -not -a -and -o -or -true -false

A directory has the size 0. Find changes nothing: it has no -delete and no -exec.`,
		Example: `  fta find /campaign -name '*.nc' -size +1G -mtime +365
  fta find /campaign -name '*.h5' -print0 | fta get --files-from - -0 --parents .`,
		ValidArgsFunction:  a.CompleteArchivePath(0),
		DisableFlagParsing: true, // or -name would be read as the flags -n, -a, -m and -e
	}
	var query *find.Query
	var noGlob bool
	app.AddNoGlobFlag(cmd, &noGlob)
	a.AddJSONFlag(cmd)
	// Cobra checks the arguments before it runs the hook that checks the global flags, so the flags are read here.
	cmd.Args = func(cmd *cobra.Command, args []string) error {
		words, err := takeFlags(cmd.Flags(), args)
		if err != nil {
			return err
		}
		query, err = find.Parse(words, time.Now())
		return err
	}
	cmd.RunE = a.WithArchive(func(ctx context.Context, archive app.Archive, _ []string) error {
		warnOfTilde(query.Paths)
		return runFind(ctx, a, archive, query, noGlob)
	})
	return cmd
}

// takeFlags sets the flags that are among the arguments of find, and returns the other words.
func takeFlags(flags *pflag.FlagSet, args []string) (words []string, err error) {
	var own []string
	for len(args) > 0 {
		word, n := args[0], 1
		name, isLong := strings.CutPrefix(word, "--")
		if flag := flags.Lookup(name); find.TakesValue(word) || isLong && flag != nil && flag.NoOptDefVal == "" {
			n = min(2, len(args))
		}
		if isShort := slices.Contains([]string{"-q", "-v", "-h"}, word); !isLong && !isShort {
			words = append(words, args[:n]...)
		} else if word != "--" {
			own = append(own, args[:n]...)
		}
		args = args[n:]
	}
	if err := flags.Parse(own); err != nil {
		return nil, err
	} else if flags.Changed("help") {
		return nil, pflag.ErrHelp
	}
	return words, nil
}

func runFind(ctx context.Context, a *app.App, archive app.Archive, query *find.Query, noGlob bool) error {
	list := jsonout.NewArray[jsonout.Info](a.Out)
	if a.JSON {
		defer list.Close()
	}
	if err := query.LookUpReferences(func(path string) (fta.Info, error) { return archive.Stat(ctx, path) }); err != nil {
		return fmt.Errorf("-newer: %w", err)
	}
	visit := func(from find.Start, info fta.Info) error {
		shown, ends := query.Evaluate(from, info)
		if a.JSON && len(ends) > 0 {
			return list.Add(jsonout.NewInfo(info))
		}
		for _, end := range ends {
			if _, err := fmt.Fprintf(a.Out, "%s%c", a.Name(shown), end); err != nil {
				return err
			}
		}
		return nil
	}
	b := browse.New(archive, a.WatchProblems(), noGlob)
	for _, typed := range app.OrRoot(query.Paths) {
		err := b.EachSource(ctx, typed, func(top fta.Info) error {
			return b.Walk(ctx, top, query.MaxDepth, func(info fta.Info) error { return visit(find.Start{Typed: typed, Path: top.Path}, info) })
		})
		if err != nil {
			return b.Result(err)
		}
	}
	return b.Result(nil)
}
