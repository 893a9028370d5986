package admincmd

import (
	"context"
	"fmt"
	"os"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"nlda/fta"
	"nlda/internal/cli/app"
	"nlda/internal/cli/display"
	"nlda/internal/cli/jsonout"
	"nlda/internal/cli/progress"
)

func keyCommand(a *app.App) *cobra.Command {
	var opts fta.KeyOptions
	rotate := &cobra.Command{
		Use:   "rotate",
		Short: "Add a key that seals new data, and print its id",
		Args:  cobra.NoArgs,
		RunE: a.WithOwnArchive(func(ctx context.Context, archive *fta.Archive, _ []string) error {
			id, err := archive.RotateKey(ctx, opts)
			if err != nil {
				return err
			}
			fmt.Fprintln(os.Stderr, "fta: back up the keyring now, and give it to every mover: older copies cannot read what comes next")
			_, err = fmt.Fprintln(a.Out, id)
			return err
		}),
	}
	retire := &cobra.Command{
		Use:   "retire ID",
		Short: "Take a key out of the keyring, if nothing needs it",
		Args:  cobra.ExactArgs(1),
		RunE: a.WithOwnArchive(func(ctx context.Context, archive *fta.Archive, args []string) error {
			return archive.RetireKey(ctx, args[0], opts)
		}),
	}
	for _, cmd := range []*cobra.Command{rotate, retire} {
		cmd.Flags().BoolVar(&opts.Force, "force", false, "take over from a change to the keyring that has died")
	}
	return app.Group("key", "List, rotate and retire the archive's keys", keyListCommand(a), rotate, keyResealCommand(a), retire)
}

func keyListCommand(a *app.App) *cobra.Command {
	cmd := &cobra.Command{Use: "list", Short: "Show the keys, oldest first, and what each seals", Args: cobra.NoArgs}
	a.AddJSONFlag(cmd)
	cmd.RunE = a.WithArchive(func(ctx context.Context, archive app.Archive, _ []string) error {
		keys, err := archive.Keys(ctx)
		if err != nil {
			return err
		}
		if a.JSON {
			all := make([]jsonout.Key, len(keys))
			for i, key := range keys {
				all[i] = jsonout.Key(key)
			}
			return jsonout.Print(a.Out, all)
		}
		table := tabwriter.NewWriter(a.Out, 0, 0, 2, ' ', 0)
		fmt.Fprintln(table, "ID\tSTRIPES\tROWS\tSTATE")
		for _, key := range keys {
			state := "old"
			switch {
			case key.Current:
				state = "current"
			case key.Missing:
				state = "missing from the keyring"
			case key.Stripes+key.Rows == 0:
				state = "unused"
			}
			fmt.Fprintf(table, "%s\t%d\t%d\t%s\n", key.ID, key.Stripes, key.Rows, state)
		}
		return table.Flush()
	})
	return cmd
}

func keyResealCommand(a *app.App) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "reseal",
		Short: "Seal all old stripes and the catalog with the current key",
		Long: `Reseal copies the stripes of older keys to new ones. It includes a gc.
On a large archive in format 2 it frees the old stripes as it goes, reseals that run at once share the work, and one that is
stopped goes on from there when it is run again. Otherwise it needs room for the old stripes twice.`,
		Args: cobra.NoArgs,
	}
	r := progress.NewStripeReporter(a, cmd, "resealing", "destroyed")
	cmd.RunE = a.WithOwnArchive(func(ctx context.Context, archive *fta.Archive, _ []string) error {
		return progress.Report(r, func(watch fta.Watch) (jsonout.Reseal, string, error) {
			s, err := archive.Reseal(ctx, watch)
			return jsonout.Reseal(s), unless(err, fmt.Sprintf("resealed %s and %s of the catalog", display.Count(s.Stripes, "stripe", "stripes"), display.Count(s.Rows, "row", "rows"))), err
		})
	})
	return cmd
}

// unless returns the summary line, or no line if the command has failed.
func unless(err error, line string) string {
	if err != nil {
		return ""
	}
	return line
}
