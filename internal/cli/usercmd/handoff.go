package usercmd

import (
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"nlda/fta"
	"nlda/internal/cli/app"
	"nlda/internal/cli/jsonout"
	"nlda/internal/cli/progress"
	"nlda/internal/service/slurm"
)

// handoff holds the flags that hand a put or a get to the daemons or to Slurm.
type handoff struct {
	app           *app.App
	reporter      *progress.Reporter
	sel           *selection
	detach, slurm bool
	batch         slurm.Batch
}

func newHandoff(a *app.App, cmd *cobra.Command, r *progress.Reporter, sel *selection) *handoff {
	h, flags := &handoff{app: a, reporter: r, sel: sel}, cmd.Flags()
	flags.BoolVar(&h.detach, "detach", false, "leave it to the daemons as a job, and print the job's id")
	flags.BoolVar(&h.slurm, "slurm", false, "submit it to Slurm, and print the Slurm job's id")
	flags.IntVar(&h.batch.Nodes, "nodes", 1, "with --slurm, share it between `N` nodes")
	flags.StringArrayVar(&h.batch.After, "after", nil, "with --slurm, start only once this Slurm `JOB` has succeeded; ID or ID;CLUSTER (repeatable)")
	flags.StringArrayVar(&h.batch.Args, "sbatch-arg", nil, "with --slurm, pass this `ARG` to sbatch, such as --sbatch-arg=--time=4:00:00 (repeatable)")
	cmd.MarkFlagsMutuallyExclusive("detach", "slurm", "dry-run")
	cmd.PreRunE = func(*cobra.Command, []string) error {
		if h.slurm {
			return h.batch.Validate()
		} else if flags.Changed("nodes") || flags.Changed("after") || flags.Changed("sbatch-arg") {
			return errors.New("--nodes, --after and --sbatch-arg go with --slurm")
		}
		return nil
	}
	return h
}

// transfer runs a transfer in this process, or hands it off as the flags say.
func (h *handoff) transfer(ctx context.Context, archive app.Archive, t fta.Transfer) error {
	switch {
	case h.app.BatchJob != nil:
		return h.runInSlurm(ctx, archive, t)
	case h.slurm:
		return h.submitToSlurm(ctx, archive, t)
	case !h.detach:
		return h.here(ctx, archive, t)
	}
	job, err := archive.Submit(ctx, t, fta.SubmitOptions{})
	if err != nil {
		return err
	} else if h.app.JSON {
		return jsonout.Print(h.app.Out, jsonout.NewJob(job, slurmJobOf(job)))
	}
	_, err = fmt.Fprintln(h.app.Out, job.ID)
	return err
}

func (h *handoff) here(ctx context.Context, archive app.Archive, t fta.Transfer) error {
	return h.reporter.Transfer(func(watch fta.Watch) (fta.Summary, error) {
		if t.Put != nil {
			t.Put.Watch = watch
			return archive.Put(ctx, t.Sources, t.Dest, *t.Put)
		}
		t.Get.Watch = watch
		return archive.Get(ctx, t.Sources, t.Dest, *t.Get)
	})
}
