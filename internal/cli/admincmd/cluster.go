package admincmd

import (
	"cmp"
	"context"
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"nlda/fta"
	"nlda/internal/cli/app"
	"nlda/internal/cli/display"
	"nlda/internal/cli/exit"
	"nlda/internal/cli/jsonout"
	"nlda/internal/cli/progress"
)

func repeerCommand(a *app.App) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "repeer",
		Short: "Free the placement groups that have fallen silent",
		Long: `Repeer calls every placement group of the shard pool. Each that does not answer, although Ceph has its OSD as up, is
made to peer again. That moves no data, and does not disturb the OSD's other groups.`,
		Args: cobra.NoArgs,
	}
	var as fta.Credentials
	credentialFlags(cmd, &as.CephUser, &as.CephKeyring)
	a.AddJSONFlag(cmd)
	cmd.RunE = a.WithOwnArchive(func(ctx context.Context, archive *fta.Archive, _ []string) error {
		freed, err := archive.Repeer(ctx, as)
		if a.JSON {
			printErr := jsonout.Print(a.Out, jsonout.NewSilentGroups(freed))
			return cmp.Or(err, printErr)
		}
		for _, g := range freed {
			fmt.Fprintf(a.Out, "freed %s on %s\n", g.Group, g.Disk)
		}
		if err == nil && len(freed) == 0 && !a.Quiet {
			fmt.Fprintln(os.Stderr, "fta: no placement group is silent")
		}
		return err
	})
	return cmd
}

func expandCommand(a *app.App) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "expand",
		Short: "Bring new OSDs into use, with no loss of protection",
		Long: `Run expand --prepare before OSDs are added, so that Ceph moves nothing to them. Once they are up, expand gives them
their share of the placement groups and of the shards. If it is stopped it exits 75, and the next run goes on from
there. Several can run at once, on any movers.`,
		Example: "  fta admin expand --prepare --ceph-user admin\n  fta admin expand --ceph-user admin --bwlimit 2GiB",
		Args:    cobra.NoArgs,
	}
	var opts fta.ExpandOptions
	var prepare bool
	r, rate := progress.NewStripeReporter(a, cmd, "expanding", "moved"), rateFlag(cmd, "read and write")
	cmd.Flags().BoolVar(&prepare, "prepare", false, "only keep Ceph from moving placement groups to the OSDs that are added next")
	cmd.Flags().IntVar(&opts.Groups, "pg-num", 0, "first split the shard pool into `N` placement groups, each on the OSD that has its shards")
	cmd.MarkFlagsMutuallyExclusive("prepare", "pg-num")
	credentialFlags(cmd, &opts.CephUser, &opts.CephKeyring)
	cmd.RunE = a.WithOwnArchive(func(ctx context.Context, archive *fta.Archive, _ []string) error {
		if cmd.Flags().Changed("pg-num") && opts.Groups <= 0 {
			return exit.UsageError("--pg-num must be above zero")
		}
		return progress.Report(r, func(watch fta.Watch) (_ jsonout.Expansion, line string, err error) {
			if prepare {
				if err = archive.PrepareExpansion(ctx, opts.Credentials); err == nil {
					line = "the cluster is prepared: add the OSDs, and then run `fta admin expand`"
				}
				return jsonout.Expansion{}, line, err
			}
			opts.Watch, opts.Rate = watch, int64(*rate)
			s, err := archive.Expand(ctx, opts)
			if err == nil || s.Groups+s.MovedShards > 0 {
				line = fmt.Sprintf("handed %s to %s, and moved %s (%s); their share lacked %s",
					display.Count(s.Groups, "placement group", "placement groups"), display.Count(s.Disks, "OSD", "OSDs"),
					display.Count(s.MovedShards, "shard", "shards"), display.Size(s.MovedBytes), display.Size(s.LeastBytes))
			}
			return jsonout.Expansion(s), line, err
		})
	})
	return cmd
}
