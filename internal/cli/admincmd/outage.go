package admincmd

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/spf13/cobra"

	"nlda/fta"
	"nlda/internal/cli/app"
	"nlda/internal/cli/display"
	"nlda/internal/cli/exit"
	"nlda/internal/cli/jsonout"
	"nlda/internal/host/config"
)

// diskChoice lets a command name disks by its arguments and by --host.
func diskChoice(cmd *cobra.Command) *fta.DiskChoice {
	disks := new(fta.DiskChoice)
	cmd.Flags().StringArrayVar(&disks.Hosts, "host", nil, "all disks on the host `NAME`; can be repeated")
	cmd.Args = func(_ *cobra.Command, args []string) error {
		if disks.IDs = args; len(args)+len(disks.Hosts) == 0 {
			return exit.UsageError("this needs a disk's id, or --host")
		}
		return nil
	}
	return disks
}

func okToStopCommand(a *app.App) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "ok-to-stop [ID...]",
		Short: "Tell whether disks can be stopped",
		Long: `Ok-to-stop exits 0 if every stripe would keep the margin at which repair is due, and otherwise 1. It counts the disks
that are down, or in a planned outage, as stopped too. It changes nothing.`,
		Example: "  fta admin disk ok-to-stop --host shelf7",
	}
	disks := diskChoice(cmd)
	a.AddJSONFlag(cmd)
	cmd.RunE = a.WithArchive(func(ctx context.Context, archive app.Archive, _ []string) error {
		check, err := archive.CheckStop(ctx, *disks)
		if err != nil {
			return err
		}
		if a.JSON {
			err = jsonout.Print(a.Out, jsonout.StopCheck(check))
		} else {
			printStopCheck(a, check)
		}
		if err == nil && !check.OK {
			err = errors.New("the disks are not OK to stop")
		}
		return err
	})
	return cmd
}

func printStopCheck(a *app.App, c fta.StopCheck) {
	disks, atLeast := display.Count(int64(len(c.Disks)), "disk", "disks"), ""
	if c.Rough {
		atLeast = "at least "
	}
	if c.OK {
		fmt.Fprintf(a.Out, "OK to stop %s: the weakest stripe keeps a margin of %s%d, and repair is due at %d.\n", disks, atLeast, c.Margin, c.Floor)
	} else {
		fmt.Fprintf(a.Out, "Not OK to stop %s: %s%s fall below the margin of %d at which repair is due, one of them to %d.\n",
			disks, atLeast, display.Count(c.Below, "stripe would", "stripes would"), c.Floor, c.Margin)
		if c.Unreadable > 0 {
			fmt.Fprintf(a.Out, "Of those, %s%d could not be read.\n", atLeast, c.Unreadable)
		}
		fmt.Fprintln(a.Out, "Stop fewer disks, bring back those that are down, or run `fta admin repair`, with a lower --threshold if stripes have defects.")
	}
	if !c.Writable {
		fmt.Fprintln(a.Out, "Too few disks would be left for a put, so puts would exit 75.")
	}
	if c.Unknown > 0 {
		fmt.Fprintf(a.Out, "This leaves out %s damaged, which `fta admin check --repair` mends.\n",
			display.Count(c.Unknown, "stripe whose record is", "stripes whose records are"))
	}
}

func outageCommand(a *app.App) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "outage [ID...]",
		Short: "Plan for disks to be down for a time, or end that",
		Long: `During a planned outage, the disks' shards do not make a stripe due for repair, unless its margin is 0 or is below the
margin at which repair is due. Outage first does what ok-to-stop does, and plans nothing if that exits 1. With --end it
exits 75 until the disks are back.`,
		Example: "  fta admin disk outage --host shelf7 --for 1h\n  fta admin disk outage --host shelf7 --end",
	}
	var limit config.Duration
	var end, force bool
	disks := diskChoice(cmd)
	cmd.Flags().Var(&limit, "for", "the outage ends by itself after this long")
	cmd.Flags().BoolVar(&end, "end", false, "end the outage")
	cmd.Flags().BoolVar(&force, "force", false, "plan it though the disks are not OK to stop, or end it though they are not back")
	cmd.MarkFlagsMutuallyExclusive("for", "end")
	cmd.MarkFlagsOneRequired("for", "end")
	cmd.RunE = a.WithArchive(func(ctx context.Context, archive app.Archive, _ []string) error {
		if end {
			return archive.EndOutage(ctx, *disks, force)
		}
		until := time.Now().Add(limit.Duration)
		check, err := archive.BeginOutage(ctx, *disks, fta.OutageOptions{For: limit.Duration, Force: force})
		if len(check.Disks) > 0 && (!a.Quiet || !check.OK) {
			printStopCheck(a, check)
		}
		if err = errors.Join(err, a.Out.Flush()); err == nil && !a.Quiet {
			fmt.Fprintf(os.Stderr, "fta: the outage is planned until %s\n", until.Format(time.RFC3339))
		}
		return err
	})
	return cmd
}
