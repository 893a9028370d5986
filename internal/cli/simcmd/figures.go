package simcmd

import (
	"fmt"
	"math"
	"strconv"
	"strings"
	"text/tabwriter"

	"github.com/dustin/go-humanize"

	"nlda/internal/cli/app"
	"nlda/internal/sim"
)

// printColumns aligns rows whose cells are separated by tabs.
func printColumns(a *app.App, rows []string) {
	table := tabwriter.NewWriter(a.Out, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, strings.Join(rows, "\n"))
	_ = table.Flush() // the last flush reports any error
}

func codeName(data, parity int) string { return fmt.Sprintf("RS(%d,%d)", data, parity) }

// figure writes a number with three significant digits, or as a whole number if it is 1,000 or more.
func figure(x float64) string {
	switch {
	case x >= 999.5 && x < 1e15:
		return humanize.Comma(int64(math.Round(x)))
	case x > 0 && x < 0.01:
		return fmt.Sprintf("%.2e", x)
	}
	return fmt.Sprintf("%.3g", x)
}

// volume writes a size in powers of ten, as disks are sold. The size may be a mean, and so less than a byte.
func volume(bytes float64) string {
	if bytes < 999.5 {
		return figure(bytes) + " B"
	}
	rounded, _ := strconv.ParseFloat(fmt.Sprintf("%.3g", bytes), 64)
	value, prefix := humanize.ComputeSI(rounded)
	return fmt.Sprintf("%.3g %sB", value, prefix)
}

const gibibyte = 1 << 30

// speed writes a rate in powers of two, as the bandwidth flags take it.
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
	case seconds > 0 && seconds < 0.1:
		return figure(seconds*1e3) + " ms"
	}
	return figure(seconds) + " s"
}
