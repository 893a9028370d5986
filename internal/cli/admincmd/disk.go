package admincmd

import (
	"bufio"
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

func diskCommand(a *app.App) *cobra.Command {
	return app.Group("disk", "List, add, stop, drain and give up disks", diskListCommand(a), diskAddCommand(a), diskLostCommand(a), diskDrainCommand(a),
		okToStopCommand(a), outageCommand(a),
		&cobra.Command{
			Use:   "return ID...",
			Short: "Take back a drain, or the loss of a local disk",
			Args:  app.NeedsArgs(1, "a disk's id"),
			RunE: a.WithArchive(func(ctx context.Context, archive app.Archive, args []string) error {
				return archive.ReturnDisks(ctx, args)
			}),
		})
}

func diskListCommand(a *app.App) *cobra.Command {
	cmd := &cobra.Command{Use: "list", Short: "Show each disk's state, and how much it holds", Args: cobra.NoArgs}
	a.AddJSONFlag(cmd)
	cmd.RunE = a.WithArchive(func(ctx context.Context, archive app.Archive, _ []string) error {
		s, err := archive.Status(ctx)
		if err != nil {
			return err
		}
		if s.Lagging && !a.Quiet {
			fmt.Fprintln(os.Stderr, "fta: warning: the disks have changed, so what each holds may be out of date: `fta status --fresh` waits for that")
		}
		if a.JSON {
			return jsonout.Print(a.Out, jsonout.NewDisks(s.Disks))
		}
		table := tabwriter.NewWriter(a.Out, 0, 0, 2, ' ', 0)
		fmt.Fprintln(table, "ID\tHOST\tSTATE\tWEIGHT\tSHARDS\tSIZE\tNOTE")
		for _, d := range s.Disks {
			note := d.Reason
			if d.Draining && d.Shards == 0 && !s.Lagging {
				note = "drained"
			} else if d.Draining {
				note = strings.TrimSuffix("draining; "+note, "; ")
			}
			if !d.OutageEnd.IsZero() {
				note = strings.TrimSuffix("outage until "+d.OutageEnd.Format(time.RFC3339)+"; "+note, "; ")
			}
			fmt.Fprintf(table, "%s\t%s\t%s\t%.4g\t%d\t%s\t%s\n", display.Escape(d.ID), display.Escape(d.Host), d.State, d.Weight, d.Shards, display.Size(d.Bytes), display.Escape(note))
		}
		return table.Flush()
	})
	return cmd
}

func diskAddCommand(a *app.App) *cobra.Command {
	cmd := &cobra.Command{
		Use:     "add [PATH...]",
		Short:   "Add local disks, and print their ids",
		Long:    "Add labels each empty PATH as a disk, and enters it in the config. With no PATH it makes a directory beside those of init.",
		Example: "  fta admin disk add /mnt/d150 --host shelf7",
	}
	var opts fta.AddOptions
	cmd.Flags().IntVar(&opts.Count, "disks", 0, "make `N` directories to stand for disks (default 1)")
	cmd.Flags().StringVar(&opts.Host, "host", "", "the `NAME` of what they fail together with")
	cmd.Flags().Float64Var(&opts.Weight, "weight", 0, "their share of new shards (default 1)")
	cmd.RunE = a.WithOwnArchive(func(ctx context.Context, archive *fta.Archive, args []string) error {
		if cmd.Flags().Changed("disks") && opts.Count == 0 || cmd.Flags().Changed("weight") && opts.Weight == 0 {
			return exit.UsageError("--disks and --weight must be above zero")
		}
		opts.Paths = args
		app.DenyWritesByOthers()
		ids, err := archive.AddDisks(ctx, opts)
		for _, id := range ids {
			fmt.Fprintln(a.Out, id)
		}
		return err
	})
	return cmd
}

func diskLostCommand(a *app.App) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "lost ID...",
		Short: "Declare disks gone for good",
		Long: `Lost makes defects of the disks' shards, and moves no data. On Ceph it also marks the OSDs out and lost, and makes
their placement groups anew on other OSDs. That cannot be undone, so it asks first.`,
		Args: app.NeedsArgs(1, "a disk's id"),
	}
	var opts fta.LoseOptions
	var yes bool
	cmd.Flags().BoolVarP(&yes, "yes", "y", false, "do not ask")
	credentialFlags(cmd, &opts.CephUser, &opts.CephKeyring)
	cmd.RunE = a.WithOwnArchive(func(ctx context.Context, archive *fta.Archive, args []string) error {
		opts.Confirm = func(loss fta.Loss, final bool) error {
			if yes || !final {
				return nil
			}
			return confirm(ctx, fmt.Sprintf("This gives up, for good, all that is on %s, in any pool and of any archive.\nOf this archive that is %s.",
				strings.Join(loss.Disks, ", "), describeLoss(loss)))
		}
		loss, err := archive.LoseDisks(ctx, args, opts)
		if err == nil && (!a.Quiet || loss.Unrecoverable > 0) {
			fmt.Fprintf(os.Stderr, "fta: gave up %s, with %s\n", display.Count(int64(len(loss.Disks)), "disk", "disks"), describeLoss(loss))
		}
		return err
	})
	return cmd
}

func describeLoss(l fta.Loss) string {
	stripes := display.Count(l.Stripes, "stripe", "stripes")
	if l.AtMost {
		stripes = "up to " + stripes
	}
	text := fmt.Sprintf("%s (%s) of %s", display.Count(l.Shards, "shard", "shards"), display.Size(l.Bytes), stripes)
	if l.Unrecoverable > 0 {
		text += fmt.Sprintf("; %s BEYOND REPAIR without them", display.Count(l.Unrecoverable, "stripe is", "stripes are"))
	}
	if l.Unknown > 0 {
		text += fmt.Sprintf("; and perhaps of %s damaged, which `fta admin check --repair` mends", display.Count(l.Unknown, "stripe whose record is", "stripes whose records are"))
	}
	return text
}

// confirm asks on standard error, and takes the answer from standard input.
func confirm(ctx context.Context, what string) error {
	fmt.Fprintf(os.Stderr, "%s\nType yes to go on: ", what)
	answer := make(chan string, 1)
	go func() {
		line, _ := bufio.NewReader(os.Stdin).ReadString('\n') // a failed read counts as "no"
		answer <- strings.ToLower(strings.TrimSpace(line))
	}()
	select {
	case <-ctx.Done():
		return ctx.Err()
	case word := <-answer:
		if word == "yes" || word == "y" {
			return nil
		}
		return exit.UsageError("not confirmed, so nothing was changed; --yes skips the question")
	}
}

func diskDrainCommand(a *app.App) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "drain ID...",
		Short: "Move all shards off disks",
		Long:  "Drain keeps new shards off the disks, and copies those that they have to others. When it exits 0, they can be taken out.",
		Args:  app.NeedsArgs(1, "a disk's id"),
	}
	var noWait bool
	r, rate := progress.NewStripeReporter(a, cmd, "draining", "drained"), rateFlag(cmd, "read and write")
	cmd.Flags().BoolVar(&noWait, "no-wait", false, "only mark the disks, and leave the moving to repair")
	cmd.RunE = a.WithArchive(func(ctx context.Context, archive app.Archive, args []string) error {
		return reportRepair(r, noWait, fta.RepairOptions{Rate: int64(*rate)}, func(opts fta.RepairOptions) (fta.RepairSummary, error) {
			return archive.DrainDisks(ctx, args, fta.DrainOptions{RepairOptions: opts, NoWait: noWait})
		})
	})
	return cmd
}
