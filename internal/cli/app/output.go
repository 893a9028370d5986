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

// WatchProblems returns a Watch that only prints failures and warnings, for a command that has no progress or summary. A command that
// makes several calls with one Watch prints a warning that they repeat only once.
func (a *App) WatchProblems() fta.Watch {
	const remembered = 1000
	warned := map[[2]string]bool{}
	return fta.Watch{OnEvent: func(e fta.Event) {
		if e.Kind == fta.EventWarning && e.Err != nil {
			key := [2]string{e.Path, e.Err.Error()}
			if warned[key] {
				return
			} else if len(warned) < remembered {
				warned[key] = true
			}
		}
		if e.Err != nil && (e.Kind != fta.EventDamage || a.Verbose) {
			PrintProblem(os.Stderr, e)
		}
	}}
}

// WatchOnly is WatchProblems for one kind of event.
func (a *App) WatchOnly(kind fta.EventKind) fta.Watch {
	all := a.WatchProblems()
	return fta.Watch{OnEvent: func(e fta.Event) {
		if e.Kind == kind {
			all.OnEvent(e)
		}
	}}
}
