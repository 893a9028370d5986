package admincmd

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"slices"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"nlda/fta"
	"nlda/internal/cli/app"
	"nlda/internal/cli/display"
	"nlda/internal/cli/exit"
	"nlda/internal/cli/jsonout"
	"nlda/internal/host/config"
)

func quotaCommand(a *app.App) *cobra.Command {
	return app.Group("quota", "Limit the size and the lifetime of directories", quotaSetCommand(a), quotaListCommand(a), &cobra.Command{
		Use:   "clear DIR",
		Short: "Take all limits off a directory",
		Args:  cobra.ExactArgs(1),
		RunE: a.WithArchive(func(ctx context.Context, archive app.Archive, args []string) error {
			_, err := archive.SetTerms(ctx, args[0], func(t *fta.Terms) { *t = fta.Terms{} })
			return err
		}),
	})
}

func quotaSetCommand(a *app.App) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "set DIR",
		Short: "Set a directory's quotas or lifetime",
		Long: `Set changes the limits that are given, for DIR and all below it. At the end of its lifetime a directory takes no more
files, and the next gc moves it to the trash. Set prints when that is.
In a lifetime, m is a minute, h an hour, d a day, w a week, mo 30 days and y 365 days.`,
		Example:           "  fta admin quota set /campaign --bytes 2PiB --files 50000000 --lifetime 180d",
		Args:              cobra.ExactArgs(1),
		ValidArgsFunction: a.CompleteArchivePath(0),
	}
	var bytes config.Size
	var files int64
	var lifetime string
	flags := cmd.Flags()
	flags.Var(&bytes, "bytes", "the most bytes; 0 for no limit")
	flags.Int64Var(&files, "files", 0, "at most `N` files; 0 for no limit")
	flags.StringVar(&lifetime, "lifetime", "", "how long from now, such as 180d, 2w, 6mo or 1y, or until a date, such as 2030-01-31; none for no limit")
	cmd.MarkFlagsOneRequired("bytes", "files", "lifetime")
	cmd.RunE = a.WithArchive(func(ctx context.Context, archive app.Archive, args []string) error {
		ends, err := parseLifetime(lifetime)
		if err != nil && flags.Changed("lifetime") {
			return err
		}
		limits, err := archive.SetTerms(ctx, args[0], func(t *fta.Terms) {
			if flags.Changed("bytes") {
				t.Bytes = int64(bytes)
			}
			if flags.Changed("files") {
				t.Files = files
			}
			if flags.Changed("lifetime") {
				t.Ends = ends
			}
		})
		if err == nil && !limits.Ends.IsZero() {
			tellLifetime(a, args[0], limits.Ends)
		}
		return err
	})
	return cmd
}

// tellLifetime prints when a directory's lifetime ends. It warns of one so short that the unit was probably mistaken.
func tellLifetime(a *app.App, dir string, ends time.Time) {
	if !a.Quiet {
		fmt.Fprintf(a.Out, "%s expires %s\n", a.Name(dir), ends.Format(time.DateTime+" MST"))
	}
	const advice = "`--lifetime` sets another, in which m is a minute and mo a month"
	// Rounding keeps a lifetime of exactly one day, which began a moment ago, from counting as less.
	switch left := time.Until(ends); {
	case left <= 0:
		fmt.Fprintf(os.Stderr, "fta: warning: the lifetime of %s has ended, so the next gc moves it to the trash; %s\n", display.Quote(dir), advice)
	case left.Round(10*time.Minute) < 24*time.Hour:
		fmt.Fprintf(os.Stderr, "fta: warning: the lifetime of %s ends in %s, which is less than a day, and then gc moves it to the trash; %s\n",
			display.Quote(dir), left.Round(time.Second), advice)
	}
}

// parseLifetime returns when a lifetime ends. A date means the end of that day. A past date is refused as a likely mistake.
func parseLifetime(text string) (time.Time, error) {
	var span config.Duration
	if text == "none" {
		return time.Time{}, nil
	} else if span.Set(text) == nil {
		return time.Now().Add(span.Duration), nil
	}
	day, err := time.ParseInLocation(time.DateOnly, text, time.Local)
	if ends := day.AddDate(0, 0, 1).Add(-time.Second); err == nil && ends.After(time.Now()) {
		return ends, nil
	}
	return time.Time{}, exit.UsageError(fmt.Sprintf("%q is not a lifetime: give a length such as 180d, 2w, 6mo or 1y, a date to come such as 2030-01-31, or none", text))
}

func quotaListCommand(a *app.App) *cobra.Command {
	cmd := &cobra.Command{Use: "list [PATH...]", Short: "Show the directories that have limits, and their use", ValidArgsFunction: a.CompleteArchivePath(0)}
	var noGlob bool
	app.AddNoGlobFlag(cmd, &noGlob)
	a.AddJSONFlag(cmd)
	cmd.RunE = a.WithArchive(func(ctx context.Context, archive app.Archive, args []string) error {
		list, table := jsonout.NewArray[jsonout.Quota](a.Out), tabwriter.NewWriter(a.Out, 0, 0, 2, ' ', 0)
		if a.JSON {
			defer list.Close()
		} else {
			fmt.Fprintln(table, display.QuotaHeading)
		}
		var paths []string
		limits, watch := map[string]fta.Terms{}, a.WatchProblems()
		err := a.WithNames(ctx, archive, app.OrRoot(args), noGlob, func(tops []string) error {
			return archive.ListTerms(ctx, tops, watch, func(info fta.Info) error {
				paths, limits[info.Path] = append(paths, info.Path), info.Terms
				return nil
			})
		})
		for some := range slices.Chunk(paths, 500) {
			usageErr := archive.Usage(ctx, some, watch, func(u fta.Usage) error {
				t := limits[u.Path]
				if a.JSON {
					return list.Add(jsonout.Quota{Usage: jsonout.NewUsage(u), Limits: jsonout.NewLimits(t)})
				}
				_, err := fmt.Fprintln(table, display.QuotaRow(u.Path, t, &u))
				return err
			})
			err = cmp.Or(err, usageErr)
		}
		flushErr := table.Flush()
		return cmp.Or(err, flushErr)
	})
	return cmd
}
