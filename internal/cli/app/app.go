// Package app is what every command of fta runs in: the global flags, standard output, signals, and the opening of the archive
// or the connection to a daemon.
package app

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"runtime/debug"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"nlda/internal/cli/display"
	"nlda/internal/cli/exit"
	"nlda/internal/service/slurm"
)

// App is the state of one run of fta, which all commands share.
type App struct {
	// ConfigPath, Quiet, Verbose and JSON are the values of those flags.
	ConfigPath     string
	Quiet, Verbose bool
	JSON           bool

	// Args is the command line, without the program's name.
	Args []string
	// BatchJob is set if the command line has come in a Slurm job.
	BatchJob *slurm.Command
	// Out is standard output. It is flushed, and its error checked, once at the end.
	Out *bufio.Writer
	// OutTerminal says that standard output is a terminal.
	OutTerminal bool
	// Open opens the archive that the flags and the config name, or connects to a daemon of it.
	Open func(context.Context) (Archive, error)

	servers    []string
	codec      codecFlag
	interrupts *interrupts
	started    bool
}

// New returns an App that prints to out, and does not watch for signals.
func New(out io.Writer) *App {
	a := &App{Out: bufio.NewWriterSize(out, 64<<10), interrupts: new(interrupts)}
	a.Open = a.open
	return a
}

// ForBatchJob returns an App for the command line that a Slurm job carries. It shares a's output and signals, but no flags.
func (a *App) ForBatchJob(command *slurm.Command) *App {
	inner := &App{Out: a.Out, interrupts: a.interrupts, BatchJob: command}
	inner.Open = inner.open
	return inner
}

// Start records that the command line has been accepted. Any error before that is printed as one of usage, and exits 2. A command
// calls it first in its body, unless the body comes from With, WithArchive or WithOwnArchive.
func (a *App) Start() { a.started = true }

// Started reports whether Start has been called.
func (a *App) Started() bool { return a.started }

// Run runs a command line in the command tree that newRoot builds, prints any error, and returns the exit code.
func Run(args []string, newRoot func(*App) *cobra.Command) int {
	a := New(os.Stdout)
	a.Args, a.OutTerminal = args, term.IsTerminal(int(os.Stdout.Fd()))
	ctx, interrupts := watchSignals()
	defer interrupts.stop()
	a.interrupts = interrupts

	root := newRoot(a)
	root.SetArgs(args)
	cmd, err := root.ExecuteContextC(ctx)
	if flushErr := a.Out.Flush(); err == nil {
		err = flushErr
	}
	if err != nil && !a.started {
		fmt.Fprintf(os.Stderr, "fta: %s\nSee `%s --help`.\n", display.EscapeLines(withAdvice(err).Error()), cmd.CommandPath())
		return exit.Usage
	}
	if err != nil {
		fmt.Fprintf(os.Stderr, "fta: %s\n", display.Escape(explainClosedOutput(err).Error()))
	}
	return exit.Code(err)
}

// AddGlobalFlags adds the flags that every command has. Call it once root has all of its subcommands.
func (a *App) AddGlobalFlags(root *cobra.Command) {
	flags := root.PersistentFlags()
	flags.StringVar(&a.ConfigPath, "config", "", "use this config `FILE` (default: FTA_CONFIG, the user's, the system's)")
	flags.StringSliceVar(&a.servers, "server", nil, "go through the first daemon of `ADDR`,... that answers (default: FTA_SERVER, or as in the config)")
	root.PersistentPreRunE = func(cmd *cobra.Command, _ []string) error {
		if !onlyPrints(cmd) {
			outliveClosedPipes()
		}
		if flags.Changed("server") && len(a.servers) == 0 { // an unset variable in a script must not lead to another archive
			return errors.New("--server needs an address")
		}
		return nil
	}
	flags.BoolVarP(&a.Quiet, "quiet", "q", false, "print no progress or summary")
	flags.BoolVarP(&a.Verbose, "verbose", "v", false, "name each file, and each damaged shard")
	a.addCodecFlag(root)
	// -h is for sizes, as in ls and du, so help has no short form.
	flags.Bool("help", false, "show this help")
	root.Flags().Bool("version", false, "show the version")
	for _, cmd := range WithAllBelow(root) {
		if cmd.Flags().ShorthandLookup("h") == nil {
			cmd.Flags().BoolP("help", "h", false, "show this help")
		}
	}
}

// LimitHeap sets the heap's limit to 128 MiB plus more, unless the environment tunes the garbage collector. Stripe buffers are
// outside the heap, so the heap is small, and with Go's defaults it would be collected far more often than needed.
func LimitHeap(more int64) {
	if os.Getenv("GOGC") == "" && os.Getenv("GOMEMLIMIT") == "" {
		debug.SetGCPercent(400)
		debug.SetMemoryLimit(128<<20 + more)
	}
}
