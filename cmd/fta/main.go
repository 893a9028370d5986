// Command fta archives files in an NLDA nearline archive and recalls them. It owns flags, output and exit codes, and
// leaves all else to package fta.
package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"os"
	"runtime/debug"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"nlda/fta"
	"nlda/internal/base/fault"
	"nlda/internal/service/slurm"
)

const version = "0.1.0"

// Exit codes. Scripts depend on them.
const (
	exitOK       = 0
	exitFailed   = 1
	exitUsage    = 2
	exitPartial  = 3
	exitLost     = 4
	exitTryAgain = 75
	exitDenied   = 77
)

func exitCode(err error) int {
	switch {
	case err == nil:
		return exitOK
	case errors.Is(err, fta.ErrLost):
		return exitLost
	case errors.Is(err, fta.ErrDenied):
		return exitDenied
	case errors.Is(err, fta.ErrUnavailable) || errors.Is(err, context.Canceled):
		return exitTryAgain
	case errors.Is(err, fta.ErrInvalid):
		return exitUsage
	case errors.Is(err, fta.ErrPartial):
		return exitPartial
	}
	return exitFailed
}

func main() {
	fta.RunAgent()
	limitHeap(0)
	os.Exit(run(os.Args[1:]))
}

// limitHeap lets the heap grow to a fixed size, and some more. Stripes lie outside it, so it is small, and by default would be
// collected far more often than needed.
func limitHeap(more int64) {
	if os.Getenv("GOGC") == "" && os.Getenv("GOMEMLIMIT") == "" {
		debug.SetGCPercent(400)
		debug.SetMemoryLimit(128<<20 + more)
	}
}

// app is what all commands share.
type app struct {
	args           []string
	configPath     string
	servers        []string
	codec          codecFlag
	quiet, verbose bool
	json           bool

	// out is flushed, and its error checked, once at the end.
	out         *bufio.Writer
	outTerminal bool
	interrupts  *interrupts
	// batchJob is set if the command line has come in a Slurm job.
	batchJob *slurm.Command
	// started says that the command line was accepted. Any error before that is one of usage.
	started bool
}

func run(args []string) int {
	a := &app{args: args, out: bufio.NewWriterSize(os.Stdout, 64<<10), outTerminal: term.IsTerminal(int(os.Stdout.Fd()))}
	ctx, interrupts := watchSignals()
	defer interrupts.stop()
	a.interrupts = interrupts

	root := a.rootCommand()
	root.SetArgs(args)
	cmd, err := root.ExecuteContextC(ctx)
	if flushErr := a.out.Flush(); err == nil {
		err = flushErr
	}
	if err != nil && !a.started {
		fmt.Fprintf(os.Stderr, "fta: %s\nSee `%s --help`.\n", escapeLines(err.Error()), cmd.CommandPath())
		return exitUsage
	}
	if err != nil {
		fmt.Fprintf(os.Stderr, "fta: %s\n", escape(explainClosedOutput(err).Error()))
	}
	return exitCode(err)
}

func (a *app) rootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:   "fta",
		Short: "Archive and recall files, encrypted and erasure-coded",
		Long: `fta archives files in an NLDA nearline archive, and recalls them.

Exit codes:
   0  everything is done, and durable
   1  failed
   2  usage or config
   3  some files failed; each is named, and the rest are done
   4  stored data is unrecoverable or forged
  75  run it again: interrupted, or too many disks are down
  77  permission denied, or wrong key`,
		Example:       "  fta put results /campaign\n  fta ls -l /campaign/results\n  fta get /campaign/results /scratch/me",
		Version:       fullVersion(),
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	flags := root.PersistentFlags()
	flags.StringVar(&a.configPath, "config", "", "use this config `FILE` (default: FTA_CONFIG, the user's, the system's)")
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
	flags.BoolVarP(&a.quiet, "quiet", "q", false, "print no progress or summary")
	flags.BoolVarP(&a.verbose, "verbose", "v", false, "name each file, and each damaged shard")
	a.addCodecFlag(root)
	// -h is for sizes, as in ls and du, so help has no short form.
	flags.Bool("help", false, "show this help")
	root.Flags().Bool("version", false, "show the version")
	root.AddCommand(a.initCommand(), a.putCommand(), a.getCommand(), a.catCommand(), a.lsCommand(), a.statCommand(),
		a.duCommand(), a.mkdirCommand(), a.mvCommand(), a.rmCommand(), a.undeleteCommand(), a.chmodCommand(), a.chownCommand(),
		a.sumCommand(), a.verifyCommand(), a.statusCommand(), a.jobCommand(), a.serveCommand(), a.slurmCommand(), a.adminCommand(),
		a.doctorCommand(), a.benchCommand(), a.simCommand(), a.manCommand())
	for _, cmd := range withAllBelow(root) {
		if cmd.Flags().ShorthandLookup("h") == nil {
			cmd.Flags().BoolP("help", "h", false, "show this help")
		}
	}
	return root
}

func withAllBelow(cmd *cobra.Command) []*cobra.Command {
	all := []*cobra.Command{cmd}
	for _, below := range cmd.Commands() {
		all = append(all, withAllBelow(below)...)
	}
	return all
}

func fullVersion() string {
	if info, ok := debug.ReadBuildInfo(); ok {
		for _, setting := range info.Settings {
			if setting.Key == "vcs.revision" {
				return fmt.Sprintf("%s (%.12s)", version, setting.Value)
			}
		}
	}
	return version
}

func (a *app) jsonFlag(cmd *cobra.Command) {
	cmd.Flags().BoolVar(&a.json, "json", false, "print the result as JSON")
}

// needs checks that there are at least so many arguments, and says which if not.
func needs(n int, what string) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		if len(args) < n {
			return fmt.Errorf("%s needs %s", cmd.Name(), what)
		}
		return nil
	}
}

func usageError(message string) error { return fault.Mark(fault.Invalid, errors.New(message)) }
