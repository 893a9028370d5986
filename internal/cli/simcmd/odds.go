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

// Odds is the result of `fta sim odds`.
type Odds struct {
	Disks           int              `json:"disks"`
	DataShards      int              `json:"data_shards"`
	ParityShards    int              `json:"parity_shards"`
	Failed          int              `json:"failed"`
	LossProbability float64          `json:"loss_probability"`
	Defects         []jsonDefectOdds `json:"defects"`
}

type jsonDefectOdds struct {
	Count       int     `json:"count"`
	Probability float64 `json:"probability"`
	AtLeast     float64 `json:"at_least"`
}

func simOddsCommand(a *app.App) *cobra.Command {
	cmd := &cobra.Command{
		Use:     "odds --disks N --failed F",
		Short:   "Give the exact chances of a stripe's defects, and of its loss, once some disks have failed",
		Example: "  fta sim odds --disks 1440 --data-shards 20 --parity-shards 4 --failed 5",
	}
	var r Odds
	flags := cmd.Flags()
	flags.IntVar(&r.Disks, "disks", 0, "`N` disks in all")
	flags.IntVar(&r.Failed, "failed", 0, "`F` of them have failed")
	widthFlags(cmd, &r.DataShards, &r.ParityShards)
	_, _ = cmd.MarkFlagRequired("disks"), cmd.MarkFlagRequired("failed") // they fail only for a flag that is not there
	return simulator(a, cmd, func(context.Context) (simReport, error) {
		odds, err := durability.OddsOf(r.Disks, r.DataShards, r.ParityShards, r.Failed)
		r.LossProbability = odds.Loss
		for defects, atLeast := range odds.AtLeast {
			if atLeast > 0 {
				r.Defects = append(r.Defects, jsonDefectOdds{defects, odds.Exactly[defects], atLeast})
			}
		}
		return r, err
	})
}

func widthFlags(cmd *cobra.Command, data, parity *int) {
	defaults := config.Default()
	cmd.Flags().IntVar(data, "data-shards", defaults.DataShards, "`K` data shards in a stripe")
	cmd.Flags().IntVar(parity, "parity-shards", defaults.ParityShards, "`M` parity shards in a stripe")
}

func (r Odds) title() string {
	return fmt.Sprintf("One %s stripe, with %d of %s failed", codeName(r.DataShards, r.ParityShards), r.Failed, display.Count(int64(r.Disks), "disk", "disks"))
}

func (r Odds) print(a *app.App) {
	fmt.Fprintf(a.Out, "%s.\n\n", r.title())
	rows := []string{"defects\texactly\tor more"}
	for _, d := range r.Defects {
		// Without --verbose, the table ends at the first number of defects that loses the stripe.
		if d.Probability > 0 && (d.Count <= r.ParityShards+1 || len(rows) == 1 || a.Verbose) {
			rows = append(rows, fmt.Sprintf("%d\t%.2e\t%.2e", d.Count, d.Probability, d.AtLeast))
		}
	}
	printColumns(a, rows)
	if r.LossProbability == 0 {
		fmt.Fprintln(a.Out, "\nSo few failures cannot lose it.")
	} else {
		fmt.Fprintf(a.Out, "\nIt is lost, with more than %s, by a chance of %.2e.\n", display.Count(int64(r.ParityShards), "defect", "defects"), r.LossProbability)
	}
}

func (r Odds) plot() plot.Chart {
	readable, lost := plot.Line{Name: "readable"}, plot.Line{Name: "lost"}
	for _, d := range r.Defects {
		if d.Count <= r.ParityShards {
			readable.Add(float64(d.Count), d.Probability)
		} else if d.Probability >= r.LossProbability/1e6 {
			lost.Add(float64(d.Count), d.Probability)
		}
	}
	return plot.Chart{Title: r.title(), X: plot.Axis{Label: "defects", Whole: true}, Y: plot.Axis{Label: "chance", Log: true}, Lines: []plot.Line{readable, lost}}
}
