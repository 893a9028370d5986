package usercmd

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"nlda/fta"
	"nlda/internal/cli/app"
	"nlda/internal/cli/display"
	"nlda/internal/cli/exit"
	"nlda/internal/cli/jsonout"
	"nlda/internal/cli/progress"
)

func jobCommand(a *app.App) *cobra.Command {
	return app.Group("job", "Follow the transfers that daemons work on", jobListCommand(a), jobShowCommand(a), jobWaitCommand(a), jobCancelCommand(a))
}

func commandLine(job fta.Job) string {
	sources := display.Quote(job.Source)
	if job.Sources > 1 {
		sources += fmt.Sprintf(" (and %d more)", job.Sources-1)
	}
	return fmt.Sprintf("%s %s %s", job.Command, sources, display.Quote(job.Dest))
}

func moved(p fta.Progress) string {
	if p.TotalBytes > p.Bytes {
		return display.Size(p.Bytes) + " of " + display.Size(p.TotalBytes)
	}
	return display.Size(p.Bytes)
}

func jobListCommand(a *app.App) *cobra.Command {
	cmd := &cobra.Command{Use: "list", Short: "Show your jobs or, to an admin, everyone's", Args: cobra.NoArgs}
	var open bool
	cmd.Flags().BoolVar(&open, "open", false, "leave out those that have ended")
	a.AddJSONFlag(cmd)
	cmd.RunE = a.WithArchive(func(ctx context.Context, archive app.Archive, _ []string) error {
		list, table, who := jsonout.NewArray[jsonout.Job](a.Out), tabwriter.NewWriter(a.Out, 0, 0, 2, ' ', 0), newOwners()
		if a.JSON {
			defer list.Close()
		} else {
			fmt.Fprintln(table, "ID\tSTATE\tUSER\tSUBMITTED\tMOVED\tCOMMAND")
		}
		err := archive.Jobs(ctx, func(job fta.Job) error {
			if open && !job.Ended.IsZero() {
				return nil
			} else if a.JSON {
				return list.Add(jsonout.NewJob(job, slurmJobOf(job)))
			}
			_, err := fmt.Fprintf(table, "%s\t%s\t%s\t%s\t%s\t%s\n", job.ID, job.State, who.user(job.UID), job.Submitted.Format(display.TimeLayout), moved(job.Progress), commandLine(job))
			return err
		})
		flushErr := table.Flush()
		return cmp.Or(err, flushErr)
	})
	return cmd
}

func jobShowCommand(a *app.App) *cobra.Command {
	cmd := &cobra.Command{Use: "show ID", Short: "Show how far a job has come", Args: cobra.ExactArgs(1)}
	a.AddJSONFlag(cmd)
	cmd.RunE = a.WithArchive(func(ctx context.Context, archive app.Archive, args []string) error {
		job, err := archive.Job(ctx, args[0])
		if err != nil {
			return err
		} else if a.JSON {
			return jsonout.Print(a.Out, jsonout.NewJob(job, slurmJobOf(job)))
		}
		when := func(t time.Time) string { return unlessZero(t.IsZero(), t.Format(time.RFC3339)) }
		for _, f := range [][2]string{
			{"id", job.ID}, {"command", commandLine(job)}, {"state", string(job.State)}, {"user", newOwners().user(job.UID)}, {"slurm job", slurmJobOf(job)},
			{"submitted", when(job.Submitted)}, {"started", when(job.Started)}, {"ended", when(job.Ended)},
			{"moved", moved(job.Progress) + ", " + display.Count(job.Progress.Files, "file", "files")},
			{"units", unlessZero(job.Units == 0, fmt.Sprintf("%d of %d", job.UnitsDone, job.Units))},
			{"nodes", display.Escape(strings.Join(job.Nodes, " "))}, {"working", display.Escape(strings.Join(job.Working, " "))}, {"movers", display.Escape(strings.Join(job.Movers, " "))},
		} {
			if f[1] != "" {
				a.PrintField(f[0], f[1])
			}
		}
		if job.Err != nil {
			a.PrintField("error", fmt.Sprintf("%s (exit %d)", display.Escape(job.Err.Error()), exit.Code(job.Err)))
		}
		return nil
	})
	return cmd
}

func unlessZero(zero bool, text string) string {
	if zero {
		return ""
	}
	return text
}

// await waits for a job, and reports it as the put or get itself would have been reported.
func await(ctx context.Context, r *progress.Reporter, archive app.Archive, job fta.Job, hold bool) error {
	if job.Command == "get" {
		r.SetVerbs("recalling", "recalled")
	} else {
		r.SetVerbs("storing", "stored")
	}
	return r.Transfer(func(watch fta.Watch) (fta.Summary, error) {
		job, err := archive.WaitJob(ctx, job.ID, fta.WaitOptions{Watch: watch, Hold: hold})
		if err == nil && !job.Started.IsZero() {
			r.SetElapsed(job.Ended.Sub(job.Started))
		}
		return job.Summary, cmp.Or(err, job.Err)
	})
}

func jobWaitCommand(a *app.App) *cobra.Command {
	cmd := &cobra.Command{
		Use:     "wait ID",
		Short:   "Wait for a job, and exit as its command would have",
		Long:    "Wait names the files that failed, and exits 0 only if all of the job is done and durable. Stopping it does not stop the job.",
		Example: "  id=$(fta put --detach run42 /campaign)\n  fta job wait $id && rm -r run42",
		Args:    cobra.ExactArgs(1),
	}
	r := progress.NewReporter(a, cmd, "", "")
	cmd.RunE = a.WithArchive(func(ctx context.Context, archive app.Archive, args []string) error {
		job, err := archive.Job(ctx, args[0])
		if err != nil {
			return err
		}
		return await(ctx, r, archive, job, false)
	})
	return cmd
}

func jobCancelCommand(a *app.App) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "cancel ID...",
		Short: "Stop jobs",
		Long:  "Cancel returns once the daemons have stopped. What was stored or recalled stays, and the same command goes on from there.",
		Args:  app.NeedsArgs(1, "a job's id"),
	}
	var noWait bool
	cmd.Flags().BoolVar(&noWait, "no-wait", false, "do not wait for the daemons to stop")
	cmd.RunE = a.WithArchive(func(ctx context.Context, archive app.Archive, args []string) error {
		for _, id := range args {
			if err := archive.CancelJob(ctx, id); err != nil {
				return err
			}
		}
		for i := 0; !noWait && i < len(args); i++ {
			job, err := archive.WaitJob(ctx, args[i], fta.WaitOptions{})
			if err != nil {
				return err
			} else if job.State != fta.JobCancelled && !a.Quiet {
				fmt.Fprintf(os.Stderr, "fta: job %s had ended already, as %s\n", job.ID, job.State)
			}
		}
		return nil
	})
	return cmd
}
