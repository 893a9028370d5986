package main

import (
	"context"
	"errors"
	"fmt"
	"math"
	"os"
	"runtime/debug"
	"strconv"
	"strings"
	"text/tabwriter"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"nlda/internal/base/fault"
	"nlda/internal/sim"
	"nlda/internal/sim/plot"
)

func (a *app) simCommand() *cobra.Command {
	return group("sim", "Weigh geometries, repair thresholds and placements, with no archive",
		a.simOddsCommand(), a.simDurabilityCommand(), a.simPlanCommand(), a.simRebuildCommand())
}

// simReport is a simulator's result. It is its own JSON.
type simReport interface {
	print(a *app)
	chart() plot.Chart
}

// simulator gives a command its body, and the flags for its output.
func (a *app) simulator(cmd *cobra.Command, simulate func(context.Context) (simReport, error)) *cobra.Command {
	a.jsonFlag(cmd)
	plotFile := cmd.Flags().String("plot", "", "also draw a chart in this `FILE`: .svg, .png or .pdf")
	cmd.Args = cobra.NoArgs
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		a.started = true
		format, err := plot.FormatOf(*plotFile)
		if err != nil && cmd.Flags().Changed("plot") {
			return err
		}
		// Unlike a transfer, a simulation keeps its state on the heap.
		if os.Getenv("GOMEMLIMIT") == "" {
			debug.SetMemoryLimit(2 << 30)
		}
		report, err := simulate(cmd.Context())
		if errors.Is(err, context.Canceled) {
			return fault.Errorf(fault.Unavailable, "stopped: %w", context.Cause(cmd.Context()))
		} else if err != nil {
			return err
		}
		if !a.json {
			report.print(a)
		} else if err := printJSON(a, report); err != nil {
			return err
		}
		if *plotFile == "" {
			return nil
		}
		file, err := report.chart().Render(format)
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

// notZero refuses a zero that was asked for, where to a simulator it would mean the default.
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

// printColumns aligns rows whose cells are parted by tabs.
func (a *app) printColumns(rows []string) {
	table := tabwriter.NewWriter(a.out, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, strings.Join(rows, "\n"))
	_ = table.Flush() // a.out keeps the error
}

func codeName(data, parity int) string { return fmt.Sprintf("RS(%d,%d)", data, parity) }

// figure gives three digits, or all those of a number that has more before the point.
func figure(x float64) string {
	switch {
	case x >= 999.5 && x < 1e15:
		return humanize.Comma(int64(math.Round(x)))
	case x > 0 && x < 0.01:
		return fmt.Sprintf("%.2e", x)
	}
	return fmt.Sprintf("%.3g", x)
}

// volume is a size in the powers of ten that disks are sold in. Being a mean, it can be less than a byte.
func volume(bytes float64) string {
	if bytes < 999.5 {
		return figure(bytes) + " B"
	}
	rounded, _ := strconv.ParseFloat(fmt.Sprintf("%.3g", bytes), 64)
	value, prefix := humanize.ComputeSI(rounded)
	return fmt.Sprintf("%.3g %sB", value, prefix)
}

const gibibyte = 1 << 30

// speed is in powers of two, as bandwidths are given.
func speed(bytesPerSecond float64) string {
	switch {
	case bytesPerSecond >= gibibyte:
		return figure(bytesPerSecond/gibibyte) + " GiB/s"
	case bytesPerSecond >= 1<<10:
		return figure(bytesPerSecond/(1<<20)) + " MiB/s"
	}
	return figure(bytesPerSecond) + " B/s"
}

func lapse(seconds float64) string {
	switch {
	case seconds >= 2*sim.Day.Seconds():
		return figure(seconds/sim.Day.Seconds()) + " d"
	case seconds >= 2*sim.Hour.Seconds():
		return figure(seconds/sim.Hour.Seconds()) + " h"
	case seconds >= 120:
		return figure(seconds/60) + " min"
	}
	return figure(seconds) + " s"
}
