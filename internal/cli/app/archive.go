package app

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"

	"nlda/fta"
	"nlda/internal/cli/display"
	"nlda/internal/cli/exit"
	"nlda/internal/host/config"
	"nlda/internal/service/client"
	"nlda/internal/service/munge"
)

// Archive has the calls that work both on an archive that this process has opened and through a daemon.
type Archive interface {
	Put(ctx context.Context, sources []string, dest string, opts fta.PutOptions) (fta.Summary, error)
	PutStream(ctx context.Context, r io.Reader, dest string, opts fta.PutOptions) (fta.Summary, error)
	Get(ctx context.Context, sources []string, dest string, opts fta.GetOptions) (fta.Summary, error)
	Cat(ctx context.Context, w io.Writer, sources []string, opts fta.CatOptions) (fta.Summary, error)
	Sum(ctx context.Context, sources []string, opts fta.SumOptions, visit func(fta.Sum) error) (fta.Summary, error)
	Verify(ctx context.Context, sources []string, opts fta.VerifyOptions) (fta.Summary, error)

	List(ctx context.Context, sources []string, opts fta.ListOptions, visit func(fta.Info) error) error
	ListTrash(ctx context.Context, sources []string, opts fta.ListOptions, visit func(fta.Trashed) error) error
	ListTerms(ctx context.Context, sources []string, watch fta.Watch, visit func(fta.Info) error) error
	Stat(ctx context.Context, path string) (fta.Info, error)
	Usage(ctx context.Context, sources []string, watch fta.Watch, visit func(fta.Usage) error) error
	Status(ctx context.Context) (fta.Status, error)
	FreshStatus(ctx context.Context) (fta.Status, error)

	Mkdir(ctx context.Context, paths ...string) error
	Move(ctx context.Context, sources []string, dest string, opts fta.MoveOptions) (fta.Summary, error)
	Remove(ctx context.Context, sources []string, opts fta.RemoveOptions) (fta.Summary, error)
	Undelete(ctx context.Context, sources []string, opts fta.UndeleteOptions) (fta.Summary, error)
	Chmod(ctx context.Context, mode string, sources []string, opts fta.ChangeOptions) (fta.Summary, error)
	Chown(ctx context.Context, to fta.Owner, sources []string, opts fta.ChangeOptions) (fta.Summary, error)

	Submit(ctx context.Context, t fta.Transfer, opts fta.SubmitOptions) (fta.Job, error)
	Jobs(ctx context.Context, visit func(fta.Job) error) error
	Job(ctx context.Context, id string) (fta.Job, error)
	WaitJob(ctx context.Context, id string, opts fta.WaitOptions) (fta.Job, error)
	CancelJob(ctx context.Context, id string) error

	Repair(ctx context.Context, opts fta.RepairOptions) (fta.RepairSummary, error)
	Scrub(ctx context.Context, opts fta.ScrubOptions) (fta.ScrubSummary, error)
	Collect(ctx context.Context, opts fta.CollectOptions) (fta.CollectSummary, error)
	Snapshot(ctx context.Context) error
	Check(ctx context.Context, watch fta.Watch) (fta.CheckSummary, error)
	RestartCheck(ctx context.Context, watch fta.Watch) (fta.CheckSummary, error)
	MendCatalog(ctx context.Context, watch fta.Watch) (fta.MendSummary, error)
	SetTerms(ctx context.Context, path string, change func(*fta.Terms)) (fta.Terms, error)
	DrainDisks(ctx context.Context, names []string, opts fta.DrainOptions) (fta.RepairSummary, error)
	ReturnDisks(ctx context.Context, names []string) error
	CheckStop(ctx context.Context, disks fta.DiskChoice) (fta.StopCheck, error)
	BeginOutage(ctx context.Context, disks fta.DiskChoice, opts fta.OutageOptions) (fta.StopCheck, error)
	EndOutage(ctx context.Context, disks fta.DiskChoice, force bool) error
	Keys(ctx context.Context) ([]fta.Key, error)

	io.Closer
}

// Config returns the config, with the daemons to go through, if any.
func (a *App) Config() (*config.Config, error) { return config.LoadForClient(a.ConfigPath, a.servers) }

func (a *App) open(ctx context.Context) (Archive, error) {
	cfg, err := a.Config()
	switch {
	case err != nil:
		return nil, err
	case len(cfg.Servers) == 0:
		return a.openOwn(ctx, cfg)
	case a.codec != "":
		return nil, ErrCodecThroughDaemon
	}
	if a.BatchJob != nil {
		return a.Dial(ctx, cfg, client.Options{Patient: true, OnRefusal: a.WarnOfRefusal})
	}
	return a.Dial(ctx, cfg, client.Options{})
}

// WarnOfRefusal is the client.Options.OnRefusal of a command that Slurm runs, which nobody is there to run again.
func (a *App) WarnOfRefusal(err error) {
	if !a.Quiet {
		fmt.Fprintf(os.Stderr, "fta: warning: waiting to try again: %s\n", display.Escape(err.Error()))
	}
}

// Dial connects to the first of the config's daemons that answers.
func (a *App) Dial(ctx context.Context, cfg *config.Config, opts client.Options) (*client.Client, error) {
	opts.Servers, opts.Munge, opts.OnFailover = cfg.Servers, munge.Socket(cfg.MungeSocket), func(err error) {
		if !a.Quiet {
			fmt.Fprintf(os.Stderr, "fta: warning: going on with the next daemon: %s\n", display.Escape(err.Error()))
		}
	}
	return client.Dial(ctx, opts)
}

// Body is the function that runs a command.
type Body = func(*cobra.Command, []string) error

// With returns a command's body that calls open, runs the action on the result, and closes it.
func With[A io.Closer](a *App, open func(context.Context) (A, error), action func(context.Context, A, []string) error) Body {
	return func(cmd *cobra.Command, args []string) error {
		a.Start()
		opened, err := open(cmd.Context())
		if err != nil {
			return err
		}
		err = action(cmd.Context(), opened, args)
		closeErr := opened.Close()
		return cmp.Or(err, closeErr)
	}
}

// WithArchive turns an action on the open archive into a command's body.
func (a *App) WithArchive(action func(ctx context.Context, archive Archive, args []string) error) Body {
	return With(a, func(ctx context.Context) (Archive, error) { return a.Open(ctx) }, action)
}

// RequireMover fails if --server or FTA_SERVER names a daemon. It is for commands that need a mover's own files or credentials.
func (a *App) RequireMover() error {
	if len(config.NamedServers(a.ConfigPath, a.servers)) > 0 {
		return exit.UsageError("this cannot go through a daemon: run it on a mover, with --config and the archive's own config")
	}
	return nil
}

// WithOwnArchive is like WithArchive, for a command that cannot go through a daemon.
func (a *App) WithOwnArchive(action func(ctx context.Context, archive *fta.Archive, args []string) error) Body {
	return With(a, func(ctx context.Context) (*fta.Archive, error) {
		if err := a.RequireMover(); err != nil {
			return nil, err
		}
		return fta.Open(ctx, a.ConfigPath, a.codecOption())
	}, action)
}
