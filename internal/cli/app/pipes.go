package app

import (
	"errors"
	"fmt"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"

	"github.com/spf13/cobra"
)

// onlyPrinting has the commands, and the groups of commands, that have nothing to save. Like any filter, they end quietly by
// SIGPIPE once nobody reads what they print.
var onlyPrinting = []string{
	"cat", "ls", "find", "stat", "du", "quota", "sum", "verify", "status", "job list", "job show", "job wait",
	"admin disk list", "admin key list", "admin quota list", "slurm check", "bench codec", "sim", "man", "help", "completion", cobra.ShellCompRequestCmd,
}

func onlyPrints(cmd *cobra.Command) bool {
	if dryRun, err := cmd.Flags().GetBool("dry-run"); err == nil && dryRun {
		return true
	}
	return slices.ContainsFunc(onlyPrinting, func(name string) bool { return strings.HasPrefix(cmd.CommandPath()+" ", "fta "+name+" ") })
}

// outliveClosedPipes makes a write to a closed standard output or error fail, where it would have killed the process. Ctrl-C on
// `fta put ... 2>&1 | tee log` ends tee first, and the put must still commit what it has done.
//
// The signal is caught and dropped. If it were ignored, the programs that fta starts would inherit that.
func outliveClosedPipes() { signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE) }

// explainClosedOutput rewords a failed write to a closed standard output, so that nobody thinks that the work was cut short.
func explainClosedOutput(err error) error {
	if failed, is := errors.AsType[*os.PathError](err); is && failed.Path == os.Stdout.Name() && errors.Is(err, syscall.EPIPE) {
		return fmt.Errorf("the command ran to its end, but its results could not be printed: %w", err)
	}
	return err
}
