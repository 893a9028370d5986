package usercmd

import (
	"context"
	"fmt"
	"os"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"nlda/internal/cli/app"
	"nlda/internal/cli/browse"
	"nlda/internal/cli/display"
	"nlda/internal/cli/jsonout"
	"nlda/internal/core/access"
)

func quotaCommand(a *app.App) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "quota [PATH...]",
		Short: "Show your quotas and lifetimes",
		Long: `Quota shows the limits that apply to each PATH, and those of the directories below it that you own or may write to.
With no PATH it looks in the whole archive. It shows the usage of each directory that has a quota, if you may list it.`,
		Example:           "  fta quota\n  fta quota /campaign/run42",
		ValidArgsFunction: a.CompleteArchivePath(0),
	}
	var noGlob bool
	app.AddNoGlobFlag(cmd, &noGlob)
	a.AddJSONFlag(cmd)
	cmd.RunE = a.WithArchive(func(ctx context.Context, archive app.Archive, args []string) error {
		list, none := jsonout.NewArray[jsonout.UserQuota](a.Out), true
		if a.JSON {
			defer list.Close()
		}
		b := browse.New(archive, a.WatchProblems(), noGlob)
		err := b.Result(b.Quotas(ctx, app.OrRoot(args), access.Self(), func(page []browse.Quota) error {
			none = false
			if a.JSON {
				return addQuotas(list, page)
			}
			return printQuotas(a, page)
		}))
		if err == nil && none && !a.Quiet && !a.JSON {
			fmt.Fprintln(os.Stderr, "fta: no quota or lifetime applies")
		}
		return err
	})
	return cmd
}

func addQuotas(list *jsonout.Array[jsonout.UserQuota], page []browse.Quota) error {
	for _, q := range page {
		j := jsonout.UserQuota{PathFields: jsonout.NewPathFields(q.Path), Limits: jsonout.NewLimits(q.Terms)}
		if q.Used != nil {
			j.Files, j.Size = &q.Used.Files, &q.Used.Size
		}
		if err := list.Add(j); err != nil {
			return err
		}
	}
	return nil
}

// printQuotas prints a page as a table of its own, since a table is held in memory until it ends.
func printQuotas(a *app.App, page []browse.Quota) error {
	table := tabwriter.NewWriter(a.Out, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, display.QuotaHeading)
	for _, q := range page {
		fmt.Fprintln(table, display.QuotaRow(q.Path, q.Terms, q.Used))
	}
	return table.Flush()
}
