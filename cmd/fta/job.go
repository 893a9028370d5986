package main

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
)

func (a *app) jobCommand() *cobra.Command {
	return group("job", "Follow the transfers that daemons work on", a.jobListCommand(), a.jobShowCommand(), a.jobWaitCommand(), a.jobCancelCommand())
}

type jsonJob struct {
	ID           string       `json:"id"`
	Command      string       `json:"command"`
	State        fta.JobState `json:"state"`
	UID          uint32       `json:"uid"`
	Source       string       `json:"source"`
	SourceBase64 []byte       `json:"source_base64,omitempty"`
	Sources      int64        `json:"sources"`
	Dest         string       `json:"dest"`
	DestBase64   []byte       `json:"dest_base64,omitempty"`
	SlurmJob     string       `json:"slurm_job,omitempty"`
	Submitted    time.Time    `json:"submitted"`
	Started      time.Time    `json:"started,omitzero"`
	Ended        time.Time    `json:"ended,omitzero"`
	Nodes        []string     `json:"nodes,omitempty"`
	Movers       []string     `json:"movers,omitempty"`
	Working      []string     `json:"working,omitempty"`
	Units        int64        `json:"units"`
	UnitsDone    int64        `json:"units_done"`
	TotalBytes   *int64       `json:"total_bytes,omitempty"`
	jsonSummary
	ExitCode *int   `json:"exit_code,omitempty"`
	Error    string `json:"error,omitempty"`
}

func newJSONJob(job fta.Job) jsonJob {
	j := jsonJob{
		ID: job.ID, Command: job.Command, State: job.State, UID: job.UID, Source: job.Source, SourceBase64: bytesUnlessUTF8(job.Source),
		Sources: job.Sources, Dest: job.Dest, DestBase64: bytesUnlessUTF8(job.Dest), SlurmJob: slurmJobOf(job),
		Submitted: job.Submitted.UTC(), Started: job.Started.UTC(), Ended: job.Ended.UTC(), Nodes: job.Nodes, Movers: job.Movers, Working: job.Working,
		Units: job.Units, UnitsDone: job.UnitsDone, jsonSummary: newJSONSummary(job.Summary),
	}
	if j.Files, j.Bytes = job.Progress.Files, job.Progress.Bytes; job.Progress.TotalBytes >= 0 {
		j.TotalBytes = &job.Progress.TotalBytes
	}
	if !job.Ended.IsZero() {
		j.ExitCode = new(exitCode(job.Err))
	}
	if job.Err != nil {
		j.Error = job.Err.Error()
	}
	return j
}

func commandLine(job fta.Job) string {
	sources := quote(job.Source)
	if job.Sources > 1 {
		sources += fmt.Sprintf(" (and %d more)", job.Sources-1)
	}
	return fmt.Sprintf("%s %s %s", job.Command, sources, quote(job.Dest))
}

func moved(p fta.Progress) string {
	if p.TotalBytes > p.Bytes {
		return size(p.Bytes) + " of " + size(p.TotalBytes)
	}
	return size(p.Bytes)
}

func (a *app) jobListCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "list", Short: "Show your jobs or, to an admin, everyone's", Args: cobra.NoArgs}
	var open bool
	cmd.Flags().BoolVar(&open, "open", false, "leave out those that have ended")
	a.jsonFlag(cmd)
	cmd.RunE = a.withArchive(func(ctx context.Context, archive archive, _ []string) error {
		list, table, who := jsonArray[jsonJob]{app: a}, tabwriter.NewWriter(a.out, 0, 0, 2, ' ', 0), newOwners()
		if a.json {
			defer list.close()
		} else {
			fmt.Fprintln(table, "ID\tSTATE\tUSER\tSUBMITTED\tMOVED\tCOMMAND")
		}
		err := archive.Jobs(ctx, func(job fta.Job) error {
			if open && !job.Ended.IsZero() {
				return nil
			} else if a.json {
				return list.add(newJSONJob(job))
			}
			_, err := fmt.Fprintf(table, "%s\t%s\t%s\t%s\t%s\t%s\n", job.ID, job.State, who.user(job.UID), job.Submitted.Format(minutes), moved(job.Progress), commandLine(job))
			return err
		})
		return cmp.Or(err, table.Flush())
	})
	return cmd
}

func (a *app) jobShowCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "show ID", Short: "Show how far a job has come", Args: cobra.ExactArgs(1)}
	a.jsonFlag(cmd)
	cmd.RunE = a.withArchive(func(ctx context.Context, archive archive, args []string) error {
		job, err := archive.Job(ctx, args[0])
		if err != nil {
			return err
		} else if a.json {
			return printJSON(a, newJSONJob(job))
		}
		when := func(t time.Time) string { return unlessZero(t.IsZero(), t.Format(time.RFC3339)) }
		for _, f := range [][2]string{
			{"id", job.ID}, {"command", commandLine(job)}, {"state", string(job.State)}, {"user", newOwners().user(job.UID)}, {"slurm job", slurmJobOf(job)},
			{"submitted", when(job.Submitted)}, {"started", when(job.Started)}, {"ended", when(job.Ended)},
			{"moved", moved(job.Progress) + ", " + count(job.Progress.Files, "file", "files")},
			{"units", unlessZero(job.Units == 0, fmt.Sprintf("%d of %d", job.UnitsDone, job.Units))},
			{"nodes", escape(strings.Join(job.Nodes, " "))}, {"working", escape(strings.Join(job.Working, " "))}, {"movers", escape(strings.Join(job.Movers, " "))},
		} {
			if f[1] != "" {
				a.field(f[0], f[1])
			}
		}
		if job.Err != nil {
			a.field("error", fmt.Sprintf("%s (exit %d)", escape(job.Err.Error()), exitCode(job.Err)))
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

// await reports a job as the command itself would have been reported.
func (r *reporter) await(ctx context.Context, archive archive, job fta.Job, hold bool) error {
	if r.doing, r.did = "storing", "stored"; job.Command == "get" {
		r.doing, r.did = "recalling", "recalled"
	}
	return r.run(func(watch fta.Watch) (fta.Summary, error) {
		job, err := archive.WaitJob(ctx, job.ID, fta.WaitOptions{Watch: watch, Hold: hold})
		if err == nil && !job.Started.IsZero() {
			r.began = time.Now().Add(-job.Ended.Sub(job.Started))
		}
		return job.Summary, cmp.Or(err, job.Err)
	})
}

func (a *app) jobWaitCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "wait ID",
		Short:   "Wait for a job, and exit as its command would have",
		Long:    "Wait names the files that failed, and exits 0 only if all of the job is done and durable. Stopping it does not stop the job.",
		Example: "  id=$(fta put --detach run42 /campaign)\n  fta job wait $id && rm -r run42",
		Args:    cobra.ExactArgs(1),
	}
	r := a.newReporter(cmd, "", "")
	cmd.RunE = a.withArchive(func(ctx context.Context, archive archive, args []string) error {
		job, err := archive.Job(ctx, args[0])
		if err != nil {
			return err
		}
		return r.await(ctx, archive, job, false)
	})
	return cmd
}

func (a *app) jobCancelCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "cancel ID...",
		Short: "Stop jobs",
		Long:  "Cancel returns once the daemons have stopped. What was stored or recalled stays, and the same command goes on from there.",
		Args:  needs(1, "a job's id"),
	}
	var noWait bool
	cmd.Flags().BoolVar(&noWait, "no-wait", false, "do not wait for the daemons to stop")
	cmd.RunE = a.withArchive(func(ctx context.Context, archive archive, args []string) error {
		for _, id := range args {
			if err := archive.CancelJob(ctx, id); err != nil {
				return err
			}
		}
		for i := 0; !noWait && i < len(args); i++ {
			job, err := archive.WaitJob(ctx, args[i], fta.WaitOptions{})
			if err != nil {
				return err
			} else if job.State != fta.JobCancelled && !a.quiet {
				fmt.Fprintf(os.Stderr, "fta: job %s had ended already, as %s\n", job.ID, job.State)
			}
		}
		return nil
	})
	return cmd
}
