package admincmd

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"nlda/fta"
	"nlda/internal/cli/app"
	"nlda/internal/cli/jsonout"
	"nlda/internal/cli/progress"
)

func upgradeCommand(a *app.App) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "upgrade",
		Short: "Convert the archive to the newest format",
		Long: `Upgrade converts the catalog to format 2, in which upkeep costs what has changed rather than what is stored. It moves no file data,
runs beside anything else, and can be stopped and run again. Release 1 refuses the archive from then on, so it asks first.
In an archive that has format 2, it makes the catalog's index again if that is not ready.`,
		Args: cobra.NoArgs,
	}
	var yes bool
	r := progress.NewStripeReporter(a, cmd, "upgrading", "upgraded")
	cmd.Flags().BoolVarP(&yes, "yes", "y", false, "do not ask")
	cmd.RunE = a.WithOwnArchive(func(ctx context.Context, archive *fta.Archive, _ []string) error {
		var opts fta.UpgradeOptions
		if !yes {
			opts.Confirm = func() error {
				return confirm(ctx, "This cannot be undone. Release 1 of fta will refuse the archive, so every mover needs this release first.")
			}
		}
		return progress.Report(r, func(watch fta.Watch) (jsonout.Upgrade, string, error) {
			opts.Watch = watch
			s, err := archive.Upgrade(ctx, opts)
			line := fmt.Sprintf("the archive has format %d already", s.Format)
			if s.From != s.Format {
				line = fmt.Sprintf("converted the archive from format %d to format %d", s.From, s.Format)
			} else if s.Indexed {
				line = "made the catalog's index"
			}
			return jsonout.Upgrade(s), unless(err, line), err
		})
	})
	return cmd
}
