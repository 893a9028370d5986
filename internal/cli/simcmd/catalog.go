package simcmd

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"nlda/internal/cli/app"
	"nlda/internal/cli/display"
	"nlda/internal/sim/catalogload"
	"nlda/internal/sim/plot"
)

// Catalog is the result of `fta sim catalog`.
type Catalog struct {
	Movers   int      `json:"movers"`
	Workload string   `json:"workload"`
	Commands []string `json:"commands"`
	Seed     uint64   `json:"seed"`
	jsonCatalogLoad
	Partitions []jsonPartition   `json:"partitions"`
	Target     float64           `json:"target"`
	OSDsNeeded *int              `json:"osds_needed"`
	Tried      []jsonCatalogLoad `json:"tried"`
}

type jsonCatalogLoad struct {
	mostAwaited      jsonPartition
	OSDs             int           `json:"osds"`
	FilesPerSecond   float64       `json:"files_per_second"`
	FreedPerSecond   float64       `json:"freed_files_per_second"`
	CallsPerSecond   float64       `json:"calls_per_second"`
	BusiestOSD       float64       `json:"busiest_osd_fraction"`
	BusiestPartition jsonPartition `json:"busiest_partition"`
}

type jsonPartition struct {
	Name      string  `json:"name"`
	Calls     float64 `json:"calls_per_second"`
	Conflicts float64 `json:"conflict_fraction"`
	Busy      float64 `json:"busy_fraction"`
	Awaited   float64 `json:"awaited_fraction"`
}

// targetPerMover is about what a mover of 2 GiB/s does with files of 60 MB, if a third of them are only listed.
const targetPerMover = 50

func simCatalogCommand(a *app.App) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "catalog",
		Short: "Give the files a second that a catalog on Ceph can carry, and the OSDs that it needs",
		Long: `Catalog has movers put, get and list files as fast as the catalog answers, while they poll and gc runs. Their calls were
recorded from the real commands, and go through the model of "fta sim kvs". File data takes no time to move.`,
		Example: `  fta sim catalog --movers 60 --osds 6
  fta sim catalog --movers 8 --workload small --commands put --target 50000 --plot osds.svg`,
	}
	s := catalogload.Site{Costs: catalogload.DefaultCosts}
	flags := cmd.Flags()
	flags.IntVar(&s.Movers, "movers", 60, "`N` movers, each with one command at a time")
	flags.IntVar(&s.OSDs, "osds", 6, "`N` OSDs in the catalog pool")
	flags.IntVar(&s.Copies, "copies", 3, "the pool keeps `N` copies")
	flags.StringVar(&s.Tree, "workload", "large", "`WHAT` a command works on: large (400 files of 60 MB), small (2,000 of 16 KiB) or single (one of 60 MB)")
	flags.StringSliceVar(&s.Commands, "commands", []string{catalogload.Put, catalogload.Get, catalogload.List}, "each mover runs this `LIST` in turn")
	noGC := flags.Bool("no-gc", false, "leave out gc, which otherwise never pauses")
	target := flags.Float64("target", 0, fmt.Sprintf("find the OSDs for `N` files a second (default: %d for each mover)", targetPerMover))
	flags.Var(&s.ReadTime, "read-time", "how long an OSD takes for a read")
	flags.Var(&s.WriteTime, "write-time", "how long each copy's OSD takes for a write")
	flags.Var(&s.CommitTime, "commit-time", "how much longer it takes for all the writes that a command sends it at once")
	flags.Var(&s.RowTime, "row-time", "how much longer it takes for each row")
	flags.Var(&s.OSDBandwidth, "osd-bandwidth", "the bytes of rows that make it take a second longer")
	flags.Var(&s.DecodeRate, "decode-rate", "the bytes of rows that a mover works through in a second")
	networkFlags(cmd, &s.Network)
	seedFlag(cmd, &s.Seed)
	return simulator(a, cmd, func(ctx context.Context) (simReport, error) {
		if err := notZero(cmd, "target"); err != nil {
			return nil, err
		}
		s.GC = !*noGC
		r := Catalog{Movers: s.Movers, Workload: s.Tree, Commands: s.Commands, Seed: s.Seed, Target: cmp.Or(*target, targetPerMover*float64(s.Movers))}
		sizing, err := s.Size(ctx, r.Target)
		if err != nil {
			return nil, err
		}
		var result catalogload.Result
		if i := slices.IndexFunc(sizing.Tried, func(r catalogload.Result) bool { return r.OSDs == s.OSDs }); i >= 0 {
			result = sizing.Tried[i]
		} else if result, err = s.Run(ctx); err != nil {
			return nil, err
		}
		r.jsonCatalogLoad = newJSONCatalogLoad(result)
		for _, p := range result.Partitions {
			r.Partitions = append(r.Partitions, jsonPartition(p))
		}
		for _, other := range sizing.Tried {
			r.Tried = append(r.Tried, newJSONCatalogLoad(other))
		}
		if sizing.Needed > 0 {
			r.OSDsNeeded = &sizing.Needed
		}
		return r, nil
	})
}

func newJSONCatalogLoad(r catalogload.Result) jsonCatalogLoad {
	awaited := slices.MaxFunc(r.Partitions, func(a, b catalogload.Partition) int { return cmp.Compare(a.Awaited, b.Awaited) })
	return jsonCatalogLoad{jsonPartition(awaited), r.OSDs, r.Files, r.Freed, r.Calls, r.BusiestOSD, jsonPartition(r.Partitions[0])}
}

func percent(share float64) string { return fmt.Sprintf("%.0f%%", 100*share) }

func (r Catalog) title() string {
	return fmt.Sprintf("%s with %s of the workload %s", display.Count(int64(r.Movers), "mover", "movers"), strings.Join(r.Commands, ", "), r.Workload)
}

func (r Catalog) print(a *app.App) {
	fmt.Fprintf(a.Out, "%s, on %s.\n\n", r.title(), display.Count(int64(r.OSDs), "catalog OSD", "catalog OSDs"))
	rows := []string{
		"files a second\t" + figure(r.FilesPerSecond),
		"calls a second\t" + figure(r.CallsPerSecond),
		"busiest OSD\tworks " + percent(r.BusiestOSD) + " of the time",
		"busiest partition\t" + r.BusiestPartition.Name,
	}
	if r.FreedPerSecond > 0 {
		rows = append(rows, "gc frees\t"+figure(r.FreedPerSecond)+" files a second")
	}
	printColumns(a, rows)

	fmt.Fprintln(a.Out)
	rows = []string{"partition\tcalls a second\tconflicts\tof its OSD's time\tof the movers' time"}
	for i, p := range r.Partitions {
		if i < 4 || p.Awaited >= 0.1 || a.Verbose {
			rows = append(rows, strings.Join([]string{p.Name, figure(p.Calls), percent(p.Conflicts), percent(p.Busy), percent(p.Awaited)}, "\t"))
		}
	}
	printColumns(a, rows)

	if r.OSDsNeeded != nil {
		fmt.Fprintf(a.Out, "\n%s files a second need %s.\n", figure(r.Target), display.Count(int64(*r.OSDsNeeded), "OSD", "OSDs"))
		return
	}
	most := r.Tried[len(r.Tried)-1]
	fmt.Fprintf(a.Out, "\nNo number of OSDs gives %s files a second. With %d there are %s", figure(r.Target), most.OSDs, figure(most.FilesPerSecond))
	if p := most.mostAwaited; p.Awaited >= 0.25 {
		fmt.Fprintf(a.Out, ": one partition caps them. The movers wait for %s %s of the time.\n", p.Name, percent(p.Awaited))
	} else {
		fmt.Fprintln(a.Out, ": it takes more movers, since each waits for one answer after another.")
	}
}

func (r Catalog) plot() plot.Chart {
	files, target := plot.Line{Name: "simulated"}, plot.Line{Name: "target"}
	points := append(slices.Clone(r.Tried), r.jsonCatalogLoad)
	slices.SortFunc(points, func(a, b jsonCatalogLoad) int { return a.OSDs - b.OSDs })
	for _, p := range points {
		files.Add(float64(p.OSDs), p.FilesPerSecond)
		target.Add(float64(p.OSDs), r.Target)
	}
	return plot.Chart{Title: r.title(), X: plot.Axis{Label: "catalog OSDs", Log: true}, Y: plot.Axis{Label: "files a second"}, Lines: []plot.Line{files, target}}
}
