package app

import (
	"fmt"
	"io"
	"os"

	"nlda/fta"
	"nlda/internal/cli/display"
)

// Name returns a name for standard output: its own bytes for a program, quoted for a terminal.
func (a *App) Name(name string) string {
	if a.OutTerminal {
		return display.Quote(name)
	}
	return name
}

// PrintField prints one line of a listing of names and values.
func (a *App) PrintField(name, value string) { fmt.Fprintf(a.Out, "%-10s %s\n", name+":", value) }

// PrintWarning writes a warning to standard error.
func PrintWarning(err error) {
	fmt.Fprintf(os.Stderr, "fta: warning: %s\n", display.Escape(err.Error()))
}

// PrintProblem writes an event's error as a failure or a warning.
func PrintProblem(w io.Writer, e fta.Event) {
	prefix := "fta: "
	if e.Kind != fta.EventFailed {
		prefix += "warning: "
	}
	if e.Path != "" {
		prefix += display.Quote(e.Path) + ": "
	}
	fmt.Fprintln(w, prefix+display.Escape(e.Err.Error()))
}

// WatchProblems returns a Watch that only prints failures and warnings, for a command that has no progress or summary.
func (a *App) WatchProblems() fta.Watch {
	return fta.Watch{OnEvent: func(e fta.Event) {
		if e.Err != nil && (e.Kind != fta.EventDamage || a.Verbose) {
			PrintProblem(os.Stderr, e)
		}
	}}
}
