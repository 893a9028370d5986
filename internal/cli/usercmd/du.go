package usercmd

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"nlda/fta"
	"nlda/internal/cli/app"
	"nlda/internal/cli/browse"
	"nlda/internal/cli/display"
	"nlda/internal/cli/jsonout"
)

// du holds the flags of `fta du`.
type du struct {
	app                      *app.App
	human, noGlob, summarize bool
	depth                    int
	by                       string
}

func duCommand(a *app.App) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "du [PATH...]",
		Short: "Show the size of archived trees",
		Long: `Du prints, for each PATH, the sum of its files' sizes in bytes, the number of files, and the path.
With --by it reads the entry of every file below PATH, which takes as long as ls -R.`,
		Example:           "  fta du -h -d 1 /campaign\n  fta du -h --by owner /campaign",
		ValidArgsFunction: a.CompleteArchivePath(0),
	}
	d, flags := &du{app: a}, cmd.Flags()
	app.AddNoGlobFlag(cmd, &d.noGlob)
	humanFlag(cmd, &d.human)
	flags.BoolVarP(&d.summarize, "summarize", "s", false, "accepted for habit's sake: without -d there is one line for each path")
	flags.IntVarP(&d.depth, "max-depth", "d", 0, "also show each directory down to `N` levels below PATH")
	flags.StringVar(&d.by, "by", "", "divide each PATH by this `KEY`: owner, group or age")
	cmd.MarkFlagsMutuallyExclusive("max-depth", "by")
	a.AddJSONFlag(cmd)
	cmd.PreRunE = func(*cobra.Command, []string) error {
		switch {
		case d.depth < 0:
			return errors.New("-d needs a depth of 0 or more")
		case d.depth > 0 && d.summarize:
			return errors.New("-s is -d 0, so it cannot go with another depth")
		case flags.Changed("by") && !slices.Contains([]string{"owner", "group", "age"}, d.by):
			return fmt.Errorf("--by takes owner, group or age, not %q", d.by)
		}
		return nil
	}
	cmd.RunE = a.WithArchive(d.run)
	return cmd
}

func (d *du) run(ctx context.Context, archive app.Archive, args []string) error {
	args, watch := app.OrRoot(args), d.app.WatchProblems()
	show := func(u fta.Usage) error { return d.print(jsonout.Share{Usage: jsonout.NewUsage(u)}, u.Path) }
	if d.depth == 0 && d.by == "" {
		return d.app.WithNames(ctx, archive, args, d.noGlob, func(paths []string) error { return archive.Usage(ctx, paths, watch, show) })
	}
	b, who := browse.New(archive, watch, d.noGlob), newOwners()
	for _, source := range args {
		err := b.EachSource(ctx, source, func(top fta.Info) error {
			if d.by != "" {
				return d.printShares(ctx, b, top, who)
			}
			return b.UsageByDir(ctx, top, d.depth, show)
		})
		if err != nil {
			return b.Result(err)
		}
	}
	return b.Result(nil)
}

// print prints a share of a tree, which is the whole tree if it has no owner, group or age.
func (d *du) print(s jsonout.Share, path string) error {
	if d.app.JSON {
		return jsonout.Print(d.app.Out, s)
	}
	line := display.SizeIf(d.human, s.Size) + "\t" + display.Count(s.Files, "file", "files")
	if key := cmp.Or(s.Owner, s.Group, s.Age); key != "" {
		line += "\t" + key
	}
	_, err := fmt.Fprintf(d.app.Out, "%s\t%s\n", line, d.app.Name(path))
	return err
}

// ageNames has the spans that --by age tells apart, and ageLimits the days at which each but the last ends.
var (
	ageNames  = []string{"0-30d", "30d-90d", "90d-1y", "1y-3y", "3y+"}
	ageLimits = []int{30, 90, 365, 3 * 365}
)

// printShares prints the owners or groups of a tree with the largest share first, or its ages with the newest first.
func (d *du) printShares(ctx context.Context, b *browse.Browser, top fta.Info, who owners) error {
	now := time.Now()
	shares, err := b.UsageByKey(ctx, top, func(info fta.Info) uint32 {
		switch d.by {
		case "owner":
			return info.UID
		case "group":
			return info.GID
		}
		days := int(now.Sub(info.ModTime) / (24 * time.Hour))
		limitsReached, _ := slices.BinarySearch(ageLimits, days+1)
		return uint32(limitsReached)
	})
	if err != nil {
		return err
	}
	keys := slices.Sorted(maps.Keys(shares))
	if d.by != "age" {
		slices.SortStableFunc(keys, func(x, y uint32) int { return cmp.Compare(shares[y].Size, shares[x].Size) })
	}
	for _, key := range keys {
		s := jsonout.Share{Usage: jsonout.NewUsage(shares[key])}
		switch d.by {
		case "owner":
			s.UID, s.Owner = &key, who.user(key)
		case "group":
			s.GID, s.Group = &key, who.group(key)
		default:
			s.Age = ageNames[key]
		}
		if err := d.print(s, top.Path); err != nil {
			return err
		}
	}
	return nil
}
