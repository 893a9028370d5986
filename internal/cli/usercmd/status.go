package usercmd

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"nlda/fta"
	"nlda/internal/cli/app"
	"nlda/internal/cli/display"
	"nlda/internal/cli/jsonout"
)

func statusCommand(a *app.App) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "status",
		Short: "Show the archive's size, its disks, and the losses that it can survive",
		Args:  cobra.NoArgs,
	}
	var fresh bool
	cmd.Flags().BoolVar(&fresh, "fresh", false, "if the disks have changed, wait until all stripes have been looked at")
	a.AddJSONFlag(cmd)
	cmd.RunE = a.WithArchive(func(ctx context.Context, archive app.Archive, _ []string) error {
		read := archive.Status
		if fresh {
			read = archive.FreshStatus
		}
		s, err := read(ctx)
		if err != nil {
			return err
		}
		if a.JSON {
			return jsonout.Print(a.Out, jsonout.NewStatus(s))
		}
		printStatus(a, s)
		return nil
	})
	return cmd
}

func printStatus(a *app.App, s fta.Status) {
	a.PrintField("archive", s.Archive)
	switch {
	case s.Outdated != "":
		a.PrintField("catalog", s.Outdated)
	case s.Damaged:
		a.PrintField("catalog", "some rows are damaged, so these figures may be too low: `fta admin check --repair` mends them")
	case s.Unindexed:
		a.PrintField("catalog", "its index is not ready, so commands are slow: `fta admin upgrade` makes it")
	}
	a.PrintField("geometry", display.Geometry(s.Geometry))
	a.PrintField("contents", fmt.Sprintf("%s in %s and %s", display.Size(s.LogicalBytes), display.Count(s.Files, "file", "files"), display.Count(s.Dirs, "directory", "directories")))
	stored := fmt.Sprintf("%s in %s", display.Size(s.StoredBytes), display.Count(s.Stripes, "stripe", "stripes"))
	if s.Unfinished > 0 {
		stored += fmt.Sprintf(", and %d unfinished", s.Unfinished)
	}
	a.PrintField("stored", stored)

	if s.Lagging {
		a.PrintField("lagging", "the disks have changed, so defects, margin, repair and safety may be out of date: `fta status --fresh` waits for them")
	}
	printDefects(a, s)
	a.PrintField("margin", fmt.Sprintf("%d (more shards that the weakest stripe can lose)", s.Margin))
	repair := fmt.Sprintf("at %s; nothing is due", display.Count(int64(s.Threshold), "defect", "defects"))
	if s.Due > 0 {
		repair = fmt.Sprintf("at %s; %s due for `fta admin repair`", display.Count(int64(s.Threshold), "defect", "defects"), display.Count(s.Due, "stripe is", "stripes are"))
	}
	a.PrintField("repair", repair)
	if s.Scrubbed.IsZero() {
		a.PrintField("scrubbed", "never")
	} else {
		a.PrintField("scrubbed", s.Scrubbed.Format(time.RFC3339))
	}
	if s.Unreadable > 0 {
		a.PrintField("safety", display.Count(s.Unreadable, "stripe has", "stripes have")+" too few sound shards within reach; `fta verify /` names the files")
	} else {
		a.PrintField("safety", safety(s))
	}

	printDisks(a, s.Disks)
	if len(s.Silent) > 0 {
		a.PrintField("silent", display.Count(int64(len(s.Silent)), "placement group does", "placement groups do")+
			" not answer, on OSDs that are up: run `fta admin repeer`")
		printSome(a, s.Silent, func(g fta.SilentGroup) string { return display.Escape(g.Group + " on " + g.Disk) })
	}
}

func printDisks(a *app.App, disks []fta.DiskStatus) {
	states, planned := map[fta.DiskState]int{}, 0
	var end time.Time
	for _, d := range disks {
		states[d.State]++
		if !d.OutageEnd.IsZero() {
			planned++
		}
		if d.OutageEnd.After(end) {
			end = d.OutageEnd
		}
	}
	text := fmt.Sprintf("%d up, %d down", states[fta.DiskUp], states[fta.DiskDown])
	if n := states[fta.DiskLost]; n > 0 {
		text += fmt.Sprintf(", %d lost", n)
	}
	if planned > 0 {
		text += fmt.Sprintf("; %d in a planned outage until %s", planned, end.Format(time.RFC3339))
	}
	a.PrintField("disks", text)
	down := slices.DeleteFunc(slices.Clone(disks), func(d fta.DiskStatus) bool { return d.State == fta.DiskUp })
	printSome(a, down, func(d fta.DiskStatus) string { return display.Quote(d.ID) + ": " + display.Escape(d.Reason) })
}

// printSome prints a line for each of the first few items or, with --verbose, for all.
func printSome[T any](a *app.App, items []T, line func(T) string) {
	const shown = 5
	for i, item := range items {
		if i == shown && !a.Verbose {
			fmt.Fprintf(a.Out, "  and %d more, which -v lists\n", len(items)-shown)
			break
		}
		fmt.Fprintf(a.Out, "  %s\n", line(item))
	}
}

// printDefects draws how many stripes have each number of defects. Bars are rounded up, so that even one stripe shows.
func printDefects(a *app.App, s fta.Status) {
	if s.Defects[0] == s.Stripes {
		a.PrintField("defects", "none known")
		return
	}
	a.PrintField("defects", "stripes by their number of defects")
	const width = 40
	most := slices.Max(slices.Collect(maps.Values(s.Defects)))
	for _, n := range slices.Sorted(maps.Keys(s.Defects)) {
		bar := strings.Repeat("#", int((width*s.Defects[n]+most-1)/most))
		fmt.Fprintf(a.Out, "%10d %-*s %s\n", n, width, bar, humanize.Comma(s.Defects[n]))
	}
}

func safety(s fta.Status) string {
	if s.DiskLosses == 0 {
		return "the loss of one more disk can lose data"
	}
	text := "survives the loss of any " + display.Count(int64(s.DiskLosses), "more disk", "more disks")
	if s.HostLosses > 0 {
		text += ", or any " + display.Count(int64(s.HostLosses), "host", "hosts")
	}
	if s.FailureDomain != "host" && s.DomainLosses > 0 {
		text += ", or any " + display.Count(int64(s.DomainLosses), s.FailureDomain, s.FailureDomain+"s")
	}
	return text
}
