package simcmd

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"nlda/internal/cli/app"
	"nlda/internal/cli/display"
	"nlda/internal/host/config"
	"nlda/internal/sim/durability"
	"nlda/internal/sim/plot"
)

// Plan is the result of `fta sim plan`.
type Plan struct {
	site   durability.Site
	goal   durability.Goal
	Disks  int     `json:"disks"`
	Hosts  int     `json:"hosts"`
	Target float64 `json:"target"`
	jsonOption
	Config       string       `json:"config"`
	Alternatives []jsonOption `json:"alternatives"`
}

type jsonOption struct {
	DataShards   int     `json:"data_shards"`
	ParityShards int     `json:"parity_shards"`
	Threshold    int     `json:"repair_threshold"`
	Capacity     float64 `json:"usable_bytes"`
	Loss         float64 `json:"loss_probability"`
	RepairBytes  float64 `json:"repair_bytes"`
	HostLosses   int     `json:"survives_host_losses"`
	FTAs         int64   `json:"ftas"`
}

func simPlanCommand(a *app.App) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "plan",
		Short: "Find the cheapest geometry and repair threshold that meet a durability target",
		Long: `Plan finds the geometry with the least parity for its data, and the highest threshold, at which the chance of losing
anything in a tenancy is within the target. It also lists some that have more parity and need less repair.`,
		Example: "  fta sim plan --disks 1440 --hosts 24 --annual-failure-rate 3% --tenancy 2y --target 1e-6",
	}
	site, finishSite := siteFlags(cmd)
	flags, defaults := cmd.Flags(), config.Default()
	goal := durability.Goal{Loss: 1e-6, Bandwidth: 20 * gibibyte, FTABandwidth: 2 * gibibyte}
	flags.Var((*fraction)(&goal.Loss), "target", "the highest chance of losing any data in a tenancy")
	flags.IntVar(&goal.HostLosses, "host-losses", 1, "a sound stripe must survive the loss of any `N` hosts")
	flags.IntVar(&goal.MaxShards, "max-shards", defaults.DataShards+defaults.ParityShards, "at most `N` shards in a stripe")
	flags.Var(&goal.Bandwidth, "bandwidth", "how much data is to be put in a second")
	flags.Var(&goal.FTABandwidth, "fta-bandwidth", "how much one mover moves to or from the disks in a second")
	seedFlag(cmd, &goal.Seed)
	return simulator(a, cmd, func(ctx context.Context) (simReport, error) {
		if err := finishSite(); err != nil {
			return nil, err
		}
		options, err := durability.Plan(ctx, *site, goal)
		if err != nil {
			return nil, err
		}
		r := Plan{site: *site, goal: goal, Disks: site.Disks, Hosts: site.Hosts, Target: goal.Loss, jsonOption: jsonOption(options[0]), Alternatives: []jsonOption{}}
		r.Config = fmt.Sprintf("data_shards = %d\nparity_shards = %d\nshard_size = %q\nrepair_threshold = %d\n", r.DataShards, r.ParityShards, site.ShardSize, r.Threshold)
		for _, o := range options[1:] {
			r.Alternatives = append(r.Alternatives, jsonOption(o))
		}
		return r, nil
	})
}

func (r Plan) options() []jsonOption {
	return append([]jsonOption{r.jsonOption}, r.Alternatives...)
}

func (r Plan) title() string {
	return fmt.Sprintf("%s, with a chance of loss of at most %g", describeSite(r.site), r.Target)
}

func (r Plan) print(a *app.App) {
	fmt.Fprintf(a.Out, "%s. The cheapest is first.\n\n", r.title())
	rows := []string{fmt.Sprintf("geometry\tthreshold\tparity\tusable\tchance of loss\tmean repair\tcan lose\tFTAs for %s", speed(float64(r.goal.Bandwidth)))}
	for _, o := range r.options() {
		rows = append(rows, fmt.Sprintf("%s\t%d\t%.1f%%\t%s\t%s\t%s\t%s\t%d", codeName(o.DataShards, o.ParityShards), o.Threshold,
			100*float64(o.ParityShards)/float64(o.DataShards), volume(o.Capacity), figure(o.Loss), speed(o.RepairBytes/r.site.Tenancy.Seconds()),
			display.Count(int64(o.HostLosses), "host", "hosts"), o.FTAs))
	}
	printColumns(a, rows)
	fmt.Fprintln(a.Out, "\nThe chances take disks to fail independently. Parity beyond the cheapest is what covers a bad batch.")
	fmt.Fprintf(a.Out, "\nFor the top of fta.toml:\n\n%s", r.Config)
}

func (r Plan) plot() plot.Chart {
	c := plot.Chart{Title: r.title(), X: plot.Axis{Label: "parity, in % of the data"}, Y: plot.Axis{Label: "mean repair traffic, bytes a second", Log: true}}
	for _, o := range r.options() {
		line := plot.Line{Name: fmt.Sprintf("%s, at %d", codeName(o.DataShards, o.ParityShards), o.Threshold)}
		line.Add(100*float64(o.ParityShards)/float64(o.DataShards), o.RepairBytes/r.site.Tenancy.Seconds())
		c.Lines = append(c.Lines, line)
	}
	return c
}
