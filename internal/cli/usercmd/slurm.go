package usercmd

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"nlda/fta"
	"nlda/internal/base/fault"
	"nlda/internal/cli/app"
	"nlda/internal/cli/display"
	"nlda/internal/cli/exit"
	"nlda/internal/cli/jsonout"
	"nlda/internal/cli/progress"
	"nlda/internal/host/posix"
	"nlda/internal/service/client"
	"nlda/internal/service/slurm"
)

// lastCallTime is the deadline for the last call to Slurm or to a daemon, after a signal.
const lastCallTime = 10 * time.Second

var errTimeLimit = errors.New("the Slurm job is near its time limit")

// slurmKey returns the key of a job that belongs to a Slurm job.
func slurmKey(slurmJob, which string) string { return "slurm/" + slurmJob + "/" + which }

func slurmJobOf(job fta.Job) string {
	if parts := strings.Split(job.Key, "/"); len(parts) > 2 && parts[0] == "slurm" {
		return display.Escape(parts[1])
	}
	return ""
}

// slurmCommand returns `fta slurm`. newRoot builds the whole command tree, in which `slurm run` runs a job's command line.
func slurmCommand(a *app.App, newRoot func(*app.App) *cobra.Command) *cobra.Command {
	run := &cobra.Command{
		Use:   "run",
		Short: "Run the transfer on standard input, as the script from --slurm does",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			a.Start()
			command, err := slurm.ReadCommand(os.Stdin)
			if err != nil {
				return err
			}
			return runBatchJob(cmd.Context(), a, command, newRoot)
		},
	}
	return app.Group("slurm", "What Slurm itself runs", append(stageCommands(a), run)...)
}

// runBatchJob runs a command line in a Slurm job, and requeues the job if it runs out of time.
func runBatchJob(signalled context.Context, a *app.App, command *slurm.Command, newRoot func(*app.App) *cobra.Command) error {
	for name, value := range command.Env {
		if err := os.Setenv(name, value); err != nil {
			return err
		}
	}
	if err := os.Chdir(command.Dir); err != nil {
		return err
	}
	if err := command.CheckPaths(); err != nil {
		return err
	}
	ctx, cancel := context.WithCancelCause(signalled)
	defer cancel(nil)
	warned := make(chan os.Signal, 1)
	signal.Notify(warned, syscall.SIGUSR1)
	go func() {
		select {
		case <-warned:
			cancel(errTimeLimit)
		case <-ctx.Done():
		}
	}()
	root := newRoot(a.ForBatchJob(command))
	root.SetArgs(command.Args)
	err := root.ExecuteContext(ctx)
	// Requeue only for the time limit. A job that was cancelled meanwhile must stay cancelled, and one whose transfer never began
	// would do no better next time.
	if exit.Code(err) != exit.TryAgain || !errors.Is(context.Cause(ctx), errTimeLimit) || signalled.Err() != nil || !a.TransferBegun() {
		return err
	}
	lastCall, done := context.WithTimeout(context.WithoutCancel(ctx), lastCallTime)
	defer done()
	fmt.Fprintf(os.Stderr, "fta: %s: what is done is kept, and it goes back to the queue\n", errTimeLimit)
	flushErr := a.Out.Flush()
	requeueErr := command.Requeue(lastCall)
	return cmp.Or(flushErr, requeueErr, fault.Errorf(fault.Unavailable, "requeued"))
}

// submitToSlurm passes the command line on word for word, so a new flag needs no code here.
func (h *handoff) submitToSlurm(ctx context.Context, archive app.Archive, t fta.Transfer) error {
	cfg, err := h.app.Config()
	if err != nil {
		return err
	}
	batch, site := h.batch, cfg.Slurm
	if daemon, isClient := archive.(*client.Client); isClient && site.Partition == "" && site.Args == nil {
		site.Partition, site.Args = daemon.Slurm()
	} else if !isClient && batch.Nodes > 1 {
		return exit.UsageError("--nodes needs daemons on those nodes: name them with --server")
	}
	batch.Partition, batch.Args = site.Partition, slices.Concat(site.Args, batch.Args)
	c := &slurm.Command{Args: h.app.Args, Nonce: rand.Text(), Env: map[string]string{
		"FTA_CONFIG": cfg.File, "FTA_SERVER": strings.Join(cfg.Servers, ","), "FTA_MUNGE_SOCKET": cfg.MungeSocket,
	}}
	workDir := client.RealWorkDir
	if client.NeedsLinkToWorkDir(t) {
		workDir = os.Getwd
	}
	if c.Dir, err = workDir(); err != nil {
		return fmt.Errorf("the working directory: %w", err)
	}
	var identifier posix.Identifier
	local := t.Sources
	batch.Name = "fta-put"
	if t.Get != nil {
		batch.Name, local = "fta-get", []string{t.Dest}
	}
	for _, path := range local {
		c.Note(identifier.Dest(path))
	}
	if c.List, err = h.sel.takeList(); err != nil {
		return err
	} else if c.List == nil && h.sel.filesFrom != "" {
		c.Note(identifier.Dest(h.sel.filesFrom))
	}
	job, err := batch.Submit(ctx, c)
	if err != nil {
		return err
	} else if h.app.JSON {
		return jsonout.Print(h.app.Out, jsonout.SlurmJob(job))
	}
	// Standard output has the id alone, since scripts pass it to --dependency.
	if job.Cluster != "" && !h.app.Quiet {
		fmt.Fprintf(os.Stderr, "fta: Slurm's job %s is on the cluster %s\n", job.ID, display.Escape(job.Cluster))
	}
	_, err = fmt.Fprintln(h.app.Out, job.ID)
	return err
}

// takeList reads --files-from now if the Slurm job could not read it later, as with a pipe. For a regular or missing file it returns
// nil, since an earlier job may still write that file.
func (s *selection) takeList() ([]byte, error) {
	if st, err := os.Stat(s.filesFrom); s.filesFrom != "-" && (err != nil || st.Mode().IsRegular()) {
		return nil, nil
	}
	from, to := io.Pipe()
	defer from.Close()
	go func() { to.CloseWithError(s.copyList(to)) }()
	list, err := io.ReadAll(io.LimitReader(from, slurm.MaxList+1))
	if len(list) > slurm.MaxList {
		err = exit.UsageError(fmt.Sprintf("a list from a pipe can have %d MiB at most with --slurm: put it in a file", slurm.MaxList>>20))
	}
	return list, err
}

func (h *handoff) runInSlurm(ctx context.Context, archive app.Archive, t fta.Transfer) error {
	if list := h.app.BatchJob.List; list != nil {
		h.sel.carried = bytes.NewReader(list)
	}
	if _, isClient := archive.(*client.Client); !isClient {
		return h.here(ctx, archive, t)
	}
	nodes, err := h.app.BatchJob.Nodes(ctx)
	if err != nil {
		return cmp.Or(ctx.Err(), err)
	}
	job, err := archive.Submit(ctx, t, fta.SubmitOptions{Key: slurmKey(slurm.JobID(), h.app.BatchJob.Nonce), Nodes: nodes, Held: true})
	if err != nil {
		return err
	} else if len(job.Nodes) == 0 {
		fmt.Fprintf(os.Stderr, "fta: warning: no daemon is running on %s, so any other may do the work\n", strings.Join(nodes, ", "))
	}
	return hold(ctx, h.app, h.reporter, archive, job)
}

// hold keeps a held job going until it ends. Any signal cancels the job, except the one that warns of the time limit.
func hold(ctx context.Context, a *app.App, r *progress.Reporter, archive app.Archive, job fta.Job) error {
	if !a.Quiet {
		fmt.Fprintf(os.Stderr, "fta: this is job %s\n", job.ID)
	}
	err := await(ctx, r, archive, job, true)
	if a.Signalled() {
		lastCall, done := context.WithTimeout(context.WithoutCancel(ctx), lastCallTime)
		defer done()
		cancelErr := archive.CancelJob(lastCall, job.ID)
		err = cmp.Or(err, cancelErr)
	}
	return err
}
