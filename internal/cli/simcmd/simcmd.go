// Package simcmd has the commands of `fta sim`, which run the simulators and print or plot their results.
package simcmd

import (
	"context"
	"errors"
	"fmt"
	"os"
	"runtime/debug"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"nlda/internal/base/fault"
	"nlda/internal/cli/app"
	"nlda/internal/cli/jsonout"
	"nlda/internal/sim"
	"nlda/internal/sim/plot"
)

// Command returns `fta sim`.
func Command(a *app.App) *cobra.Command {
	return app.Group("sim", "Weigh geometries, repair thresholds, placements and the size of the catalog, with no archive",
		simOddsCommand(a), simDurabilityCommand(a), simPlanCommand(a), simRebuildCommand(a), simKVSCommand(a), simCatalogCommand(a))
}

// simReport is a simulator's result. With --json, the value itself is encoded.
type simReport interface {
	print(a *app.App)
	plot() plot.Chart
}

// simulator gives a command its body, and the flags for its output.
func simulator(a *app.App, cmd *cobra.Command, simulate func(context.Context) (simReport, error)) *cobra.Command {
	a.AddJSONFlag(cmd)
	plotFile := cmd.Flags().String("plot", "", "also draw a chart in this `FILE`: .svg, .png or .pdf")
	cmd.Args = cobra.NoArgs
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		a.Start()
		format, err := plot.FormatOf(*plotFile)
		if err != nil && cmd.Flags().Changed("plot") {
			return err
		}
		// Unlike a transfer, a simulation keeps its state on the heap.
		if os.Getenv("GOMEMLIMIT") == "" {
			debug.SetMemoryLimit(3 << 29)
		}
		report, err := simulate(cmd.Context())
		if errors.Is(err, context.Canceled) {
			return fault.Errorf(fault.Unavailable, "stopped: %w", context.Cause(cmd.Context()))
		} else if err != nil {
			return err
		}
		if !a.JSON {
			report.print(a)
		} else if err := jsonout.Print(a.Out, report); err != nil {
			return err
		}
		if *plotFile == "" {
			return nil
		}
		file, err := report.plot().Render(format)
		if err != nil {
			return err
		}
		return os.WriteFile(*plotFile, file, 0o666)
	}
	return cmd
}

func seedFlag(cmd *cobra.Command, seed *uint64) {
	cmd.Flags().Uint64Var(seed, "seed", 1, "draw the random numbers from this `N`")
}

// notZero refuses an explicit zero for these flags, since a simulator would take it to mean the default.
func notZero(cmd *cobra.Command, flags ...string) error {
	for _, name := range flags {
		if flag := cmd.Flags().Lookup(name); flag != nil && flag.Changed && flag.Value.String() == "0" {
			return sim.Invalid("--%s is 0: it must be more", name)
		}
	}
	return nil
}

// fraction is a flag that can be written as 0.02 or as 2%.
type fraction float64

func (f *fraction) Set(text string) error {
	number, percent := strings.CutSuffix(text, "%")
	n, err := strconv.ParseFloat(number, 64)
	if err != nil {
		return fmt.Errorf("%q is not a fraction, such as 0.02 or 2%%", text)
	}
	if percent {
		n /= 100
	}
	*f = fraction(n)
	return nil
}

func (f fraction) String() string { return strconv.FormatFloat(float64(f), 'g', -1, 64) }
func (fraction) Type() string     { return "FRACTION" }
