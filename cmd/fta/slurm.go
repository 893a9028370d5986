package main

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
	"nlda/internal/host/posix"
	"nlda/internal/service/client"
	"nlda/internal/service/slurm"
)

// partingTime is for the last call to Slurm or to a daemon, after a signal.
const partingTime = 10 * time.Second

var errTimeLimit = errors.New("the Slurm job is near its time limit")

// slurmKey returns the key of a job that belongs to a Slurm job.
func slurmKey(slurmJob, which string) string { return "slurm/" + slurmJob + "/" + which }

func slurmJobOf(job fta.Job) string {
	if parts := strings.Split(job.Key, "/"); len(parts) > 2 && parts[0] == "slurm" {
		return escape(parts[1])
	}
	return ""
}

func (a *app) slurmCommand() *cobra.Command {
	run := &cobra.Command{
		Use:   "run",
		Short: "Run the transfer on standard input, as the script from --slurm does",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			a.started = true
			command, err := slurm.ReadCommand(os.Stdin)
			if err != nil {
				return err
			}
			return a.runBatchJob(cmd.Context(), command)
		},
	}
	return group("slurm", "What Slurm itself runs", append(a.stageCommands(), run)...)
}

// runBatchJob runs a command line in a Slurm job, and requeues that if it runs out of time.
func (a *app) runBatchJob(signalled context.Context, command *slurm.Command) (err error) {
	for name, value := range command.Env {
		err = cmp.Or(err, os.Setenv(name, value))
	}
	if err = cmp.Or(err, os.Chdir(command.Dir), command.CheckPaths()); err != nil {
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
	root := (&app{out: a.out, interrupts: a.interrupts, batchJob: command}).rootCommand()
	root.SetArgs(command.Args)
	err = root.ExecuteContext(ctx)
	// A job that has been cancelled meanwhile must stay so, and one that could not even begin would do no better next time.
	if exitCode(err) != exitTryAgain || !errors.Is(context.Cause(ctx), errTimeLimit) || signalled.Err() != nil || !a.interrupts.transferring.Load() {
		return err
	}
	parting, done := context.WithTimeout(context.WithoutCancel(ctx), partingTime)
	defer done()
	fmt.Fprintf(os.Stderr, "fta: %s: what is done is kept, and it goes back to the queue\n", errTimeLimit)
	return cmp.Or(a.out.Flush(), command.Requeue(parting), fault.Errorf(fault.Unavailable, "requeued"))
}

func (h *handoff) submitToSlurm(ctx context.Context, archive archive, t fta.Transfer) error {
	cfg, err := h.settings()
	if err != nil {
		return err
	}
	batch, site := h.batch, cfg.Slurm
	if daemon, through := archive.(*client.Client); through && site.Partition == "" && site.Args == nil {
		site.Partition, site.Args = daemon.Slurm()
	} else if !through && batch.Nodes > 1 {
		return usageError("--nodes needs daemons on those nodes: name them with --server")
	}
	batch.Partition, batch.Args = site.Partition, slices.Concat(site.Args, batch.Args)
	c := &slurm.Command{Args: h.args, Nonce: rand.Text(), Env: map[string]string{
		"FTA_CONFIG": cfg.File, "FTA_SERVER": strings.Join(cfg.Servers, ","), "FTA_MUNGE_SOCKET": cfg.MungeSocket,
	}}
	if c.Dir, err = os.Getwd(); err != nil {
		return fmt.Errorf("the working directory: %w", err)
	}
	var lookout posix.Identifier
	local := t.Sources
	if batch.Name = "fta-put"; t.Get != nil {
		batch.Name, local = "fta-get", []string{t.Dest}
	}
	for _, path := range local {
		c.Note(lookout.Dest(path))
	}
	if c.List, err = h.sel.takeList(); err != nil {
		return err
	} else if c.List == nil && h.sel.filesFrom != "" {
		c.Note(lookout.Dest(h.sel.filesFrom))
	}
	id, err := batch.Submit(ctx, c)
	if err != nil {
		return err
	} else if h.json {
		return printJSON(h.app, map[string]string{"slurm_job": id})
	}
	_, err = fmt.Fprintln(h.out, id)
	return err
}

// takeList reads a list that will not be there for the job, as from a pipe. A file is left, since an earlier job may write it.
func (s *selection) takeList() ([]byte, error) {
	if st, err := os.Stat(s.filesFrom); s.filesFrom != "-" && (err != nil || st.Mode().IsRegular()) {
		return nil, nil
	}
	from, to := io.Pipe()
	defer from.Close()
	go func() { to.CloseWithError(s.copyList(to)) }()
	list, err := io.ReadAll(io.LimitReader(from, slurm.MaxList+1))
	if len(list) > slurm.MaxList {
		err = usageError(fmt.Sprintf("a list from a pipe can have %d MiB at most with --slurm: put it in a file", slurm.MaxList>>20))
	}
	return list, err
}

func (h *handoff) runInSlurm(ctx context.Context, archive archive, t fta.Transfer) error {
	if list := h.batchJob.List; list != nil {
		h.sel.carried = bytes.NewReader(list)
	}
	if _, through := archive.(*client.Client); !through {
		return h.here(ctx, archive, t)
	}
	nodes, err := h.batchJob.Nodes(ctx)
	if err != nil {
		return cmp.Or(ctx.Err(), err)
	}
	job, err := archive.Submit(ctx, t, fta.SubmitOptions{Key: slurmKey(slurm.JobID(), h.batchJob.Nonce), Nodes: nodes, Held: true})
	if err != nil {
		return err
	} else if len(job.Nodes) == 0 {
		fmt.Fprintf(os.Stderr, "fta: warning: no daemon is running on %s, so any other may do the work\n", strings.Join(nodes, ", "))
	}
	return h.hold(ctx, archive, job)
}

// hold keeps a job going until it ends. A signal cancels it, but for the one that warns of the time limit.
func (r *reporter) hold(ctx context.Context, archive archive, job fta.Job) error {
	if !r.quiet {
		fmt.Fprintf(os.Stderr, "fta: this is job %s\n", job.ID)
	}
	err := r.await(ctx, archive, job, true)
	if r.interrupts.signalled.Load() {
		parting, done := context.WithTimeout(context.WithoutCancel(ctx), partingTime)
		defer done()
		err = cmp.Or(err, archive.CancelJob(parting, job.ID))
	}
	return err
}
