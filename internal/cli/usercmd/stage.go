package usercmd

import (
	"cmp"
	"context"
	"crypto/sha256"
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
	app      *app.App
	reporter *progress.Reporter
	// key is the prefix of the keys of its transfers. It includes a hash of the script, since other clusters have jobs with the same id.
	key string
}

// stageCommands are what deploy/slurm/burst_buffer.lua calls.
func stageCommands(a *app.App) []*cobra.Command {
	check := &cobra.Command{Use: "check SCRIPT", Short: "Check the directives in a job's script", Args: cobra.ExactArgs(1)}
	check.RunE = func(_ *cobra.Command, args []string) error {
		a.Start()
		script, err := os.ReadFile(args[0])
		if err != nil {
			return err
		}
		return slurm.CheckScript(string(script))
	}
	return []*cobra.Command{
		check,
		stageCommand(a, "stage-in", "Recall what a job's directives name, as its owner", func(ctx context.Context, archive app.Archive, s stage) error {
			return s.transfer(ctx, archive, "in", s.In)
		}),
		stageCommand(a, "stage-out", "Archive what a job's directives name, as its owner", func(ctx context.Context, archive app.Archive, s stage) error {
			return s.transfer(ctx, archive, "out", s.Out)
		}),
		stageCommand(a, "stage-cancel", "Cancel what is left of those transfers", func(ctx context.Context, archive app.Archive, s stage) error {
			var open []string
			err := archive.Jobs(ctx, func(job fta.Job) error {
				if job.Ended.IsZero() && strings.HasPrefix(job.Key, s.key) {
					open = append(open, job.ID)
				}
				return nil
			})
			for _, id := range open {
				cancelErr := archive.CancelJob(ctx, id)
				err = cmp.Or(err, cancelErr)
			}
			return err
		}),
	}
}

func readStage(script, slurmJob string) (s stage, err error) {
	text, err := os.ReadFile(script)
	if err == nil {
		s.Staging, err = slurm.ParseScript(string(text), slurmJob)
	}
	s.key = slurmKey(slurmJob, fmt.Sprintf("%.8x/", sha256.Sum256(text)))
	return s, err
}

func stageCommand(a *app.App, name, short string, action func(context.Context, app.Archive, stage) error) *cobra.Command {
	cmd := &cobra.Command{Use: name + " --job JOB SCRIPT", Short: short, Args: cobra.ExactArgs(1)}
	var slurmJob string
	var uid uint32
	r := progress.NewReporter(a, cmd, "", "")
	cmd.Flags().StringVar(&slurmJob, "job", "", "the id of the Slurm `JOB`")
	cmd.Flags().Uint32Var(&uid, "uid", 0, "the `UID` of its owner (default: as squeue has it)")
	cobra.CheckErr(cmd.MarkFlagRequired("job"))
	cmd.RunE = app.With(a, func(ctx context.Context) (*client.Client, error) {
		cfg, err := a.Config()
		if err == nil && !cmd.Flags().Changed("uid") {
			uid, err = slurm.Owner(ctx, slurmJob)
		}
		if err != nil {
			return nil, err
		} else if len(cfg.Servers) == 0 {
			return nil, exit.UsageError(`only a daemon can act as the job's owner: name one with --server, or "servers" in the config`)
		}
		return a.Dial(ctx, cfg, client.Options{As: &uid, Umask: new(uint32(stageUmask)), Patient: name != "stage-cancel"})
	}, func(ctx context.Context, daemon *client.Client, args []string) error {
		s, err := readStage(args[0], slurmJob)
		if err != nil {
			return err
		}
		s.app, s.reporter = a, r
		return action(ctx, daemon, s)
	})
	return cmd
}

// transfer runs the transfers in order. A stage-in stops at the first failure. A stage-out goes on, so that one missing output
// does not keep the others from being archived.
func (s stage) transfer(ctx context.Context, archive app.Archive, way string, transfers []fta.Transfer) (first error) {
	for i, t := range transfers {
		job, err := archive.Submit(ctx, t, fta.SubmitOptions{Key: fmt.Sprint(s.key, way, i), Held: true})
		if err == nil {
			err = hold(ctx, s.app, s.reporter, archive, job)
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
