package usercmd

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"nlda/fta"
	"nlda/internal/cli/app"
	"nlda/internal/cli/display"
	"nlda/internal/cli/exit"
	"nlda/internal/cli/progress"
	"nlda/internal/service/client"
	"nlda/internal/service/slurm"
)

// stageUmask makes the parent directories that a directive creates private. Slurm's hooks do not know the user's own umask.
const stageUmask = 0o077

// stage is a compute job whose script has directives.
type stage struct {
	slurm.Staging
	job      slurm.Job
	app      *app.App
	reporter *progress.Reporter
	daemon   *client.Client
}

// key is the prefix of the keys of its transfers. It includes a hash of the directives, since other clusters have jobs with the same id.
func (s stage) key() string { return slurmKey(s.job.ID, s.Digest+"/") }

// stageCommands are what deploy/slurm/burst_buffer.lua calls.
func stageCommands(a *app.App) []*cobra.Command {
	check := &cobra.Command{Use: "check SCRIPT", Short: "Check the directives in a job's script", Args: cobra.ExactArgs(1)}
	check.RunE = func(_ *cobra.Command, args []string) error {
		a.Start()
		script, err := slurm.ReadScript(args[0])
		if err == nil {
			err = script.Check()
		}
		if err == nil && a.Verbose { // burst_buffer.lua looks for this line
			fmt.Fprintln(a.Out, "ok")
		}
		return err
	}
	return []*cobra.Command{
		check,
		stageCommand(a, "stage-in", "Recall what a job's directives name, as its owner", stage.recall),
		stageCommand(a, "stage-out", "Archive what a job's directives name, as its owner", stage.archive),
		stageCommand(a, "stage-cancel", "Cancel what is left of those transfers", stage.cancel),
	}
}

func stageCommand(a *app.App, name, short string, action func(stage, context.Context) error) *cobra.Command {
	cmd := &cobra.Command{Use: name + " --job JOB SCRIPT", Short: short, Args: cobra.ExactArgs(1)}
	var id string
	var uid uint32
	s := stage{app: a, reporter: progress.NewReporter(a, cmd, "", "")}
	cmd.Flags().StringVar(&id, "job", "", "the id of the Slurm `JOB`")
	cmd.Flags().Uint32Var(&uid, "uid", 0, "the `UID` of its owner, for a job that Slurm has forgotten (default: as squeue has it)")
	cobra.CheckErr(cmd.MarkFlagRequired("job"))
	cmd.RunE = app.With(a, func(ctx context.Context) (*client.Client, error) {
		cfg, err := a.Config()
		if err != nil {
			return nil, err
		}
		if cmd.Flags().Changed("uid") {
			s.job = slurm.JobOf(id, uid)
		} else if s.job, err = slurm.LookUp(ctx, id); err != nil {
			return nil, err
		}
		if len(cfg.Servers) == 0 {
			return nil, exit.UsageError(`only a daemon can act as the job's owner: name one with --server, or "servers" in the config`)
		}
		return a.Dial(ctx, cfg, client.Options{
			As: new(s.job.UID), Umask: new(uint32(stageUmask)), Patient: name != "stage-cancel", OnRefusal: a.WarnOfRefusal,
		})
	}, func(ctx context.Context, daemon *client.Client, args []string) error {
		script, err := slurm.ReadScript(args[0])
		if err != nil {
			return err
		}
		if cmd.Flags().Changed("uid") && script.NeedsLookUp() {
			if s.job, err = slurm.LookUp(ctx, id); err != nil {
				return fmt.Errorf("only Slurm knows what %%A, %%a, %%d and %%x stand for, so write them out in a copy of the script: %w", err)
			}
		}
		if s.Staging, err = script.Staging(s.job); err != nil {
			return err
		}
		s.daemon = daemon
		return action(s, ctx)
	})
	return cmd
}

// recall stages in. A job that was requeued has run on the files that were recalled for it, so any that differs now is its own work,
// such as a checkpoint. That is kept, unless the directive says what to do with it. A daemon of release 1 cannot keep it, and
// fails the recall.
func (s stage) recall(ctx context.Context) error {
	for _, t := range s.In {
		if s.job.Restarted && !t.Get.Overwrite && !t.Get.Update && !s.daemon.IsRelease1() {
			t.Get.IgnoreExisting = true
		}
	}
	return s.transfer(ctx, "in", s.In)
}

// archive stages out. Of several puts, one may need what another is to remove. So all of them must have succeeded before any removes.
func (s stage) archive(ctx context.Context) error {
	job, err := s.job.AwaitExit(ctx)
	if err != nil {
		return err
	}
	var removals []fta.Transfer
	for _, t := range s.Out {
		if !t.Put.RemoveSourceFiles {
			continue
		} else if err := job.MayRemove(t.Sources[0]); err != nil {
			app.PrintWarning(fmt.Errorf("%s is not removed: %w", t.Sources[0], err))
		} else if len(s.Out) == 1 {
			break
		} else {
			removals = append(removals, fta.Transfer{Sources: t.Sources, Dest: t.Dest, Put: new(*t.Put)})
		}
		t.Put.RemoveSourceFiles = false
	}
	if err := s.transfer(ctx, "out", s.Out); err != nil {
		return err
	}
	return s.transfer(ctx, "remove", removals)
}

func (s stage) cancel(ctx context.Context) error {
	var open []string
	err := s.daemon.Jobs(ctx, func(job fta.Job) error {
		if job.Ended.IsZero() && strings.HasPrefix(job.Key, s.key()) {
			open = append(open, job.ID)
		}
		return nil
	})
	for _, id := range open {
		cancelErr := s.daemon.CancelJob(ctx, id)
		err = cmp.Or(err, cancelErr)
	}
	return err
}

// transfer runs the transfers in order. A stage-in stops at the first failure. A stage-out goes on, so that one missing output
// does not keep the others from being archived.
func (s stage) transfer(ctx context.Context, way string, transfers []fta.Transfer) (first error) {
	for i, t := range transfers {
		job, err := s.daemon.Submit(ctx, t, fta.SubmitOptions{Key: fmt.Sprint(s.key(), way, i), Held: true})
		if err == nil {
			err = hold(ctx, s.app, s.reporter, s.daemon, job)
		}
		if err != nil && first != nil {
			fmt.Fprintf(os.Stderr, "fta: %s\n", display.Escape(err.Error()))
		}
		first = cmp.Or(first, err)
		if first != nil && (way == "in" || ctx.Err() != nil) {
			break
		}
	}
	return first
}
