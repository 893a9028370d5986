package main

import (
	"context"
	"fmt"
	"os"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"nlda/fta"
)

type jsonKey struct {
	ID      string `json:"id"`
	Current bool   `json:"current"`
	Missing bool   `json:"missing,omitempty"`
	Stripes int64  `json:"stripes"`
	Rows    int64  `json:"rows"`
}

type jsonReseal struct {
	Stripes int64 `json:"stripes"`
	Rows    int64 `json:"rows"`
}

func (a *app) keyCommand() *cobra.Command {
	var opts fta.KeyOptions
	rotate := &cobra.Command{
		Use:   "rotate",
		Short: "Add a key that seals new data, and print its id",
		Args:  cobra.NoArgs,
		RunE: a.withOwnArchive(func(ctx context.Context, archive *fta.Archive, _ []string) error {
			id, err := archive.RotateKey(ctx, opts)
			if err != nil {
				return err
			}
			fmt.Fprintln(os.Stderr, "fta: back up the keyring now, and give it to every mover: older copies cannot read what comes next")
			_, err = fmt.Fprintln(a.out, id)
			return err
		}),
	}
	retire := &cobra.Command{
		Use:   "retire ID",
		Short: "Take a key out of the keyring, if nothing needs it",
		Args:  cobra.ExactArgs(1),
		RunE: a.withOwnArchive(func(ctx context.Context, archive *fta.Archive, args []string) error {
			return archive.RetireKey(ctx, args[0], opts)
		}),
	}
	for _, cmd := range []*cobra.Command{rotate, retire} {
		cmd.Flags().BoolVar(&opts.Force, "force", false, "take over from a change to the keyring that has died")
	}
	return group("key", "List, rotate and retire the archive's keys", a.keyListCommand(), rotate, a.keyResealCommand(), retire)
}

func (a *app) keyListCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "list", Short: "Show the keys, oldest first, and what each seals", Args: cobra.NoArgs}
	a.jsonFlag(cmd)
	cmd.RunE = a.withArchive(func(ctx context.Context, archive archive, _ []string) error {
		keys, err := archive.Keys(ctx)
		if err != nil {
			return err
		}
		if a.json {
			all := make([]jsonKey, len(keys))
			for i, key := range keys {
				all[i] = jsonKey(key)
			}
			return printJSON(a, all)
		}
		table := tabwriter.NewWriter(a.out, 0, 0, 2, ' ', 0)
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

func (a *app) keyResealCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "reseal",
		Short: "Seal all old stripes and the catalog with the current key",
		Long:  "Reseal copies the stripes of older keys to new ones, and so needs room for them twice. It includes a gc.",
		Args:  cobra.NoArgs,
	}
	r := a.newStripeReporter(cmd, "resealing", "destroyed")
	cmd.RunE = a.withOwnArchive(func(ctx context.Context, archive *fta.Archive, _ []string) error {
		return report(r, func(watch fta.Watch) (jsonReseal, string, error) {
			s, err := archive.Reseal(ctx, watch)
			return jsonReseal(s), unless(err, fmt.Sprintf("resealed %s and %s of the catalog", count(s.Stripes, "stripe", "stripes"), count(s.Rows, "row", "rows"))), err
		})
	})
	return cmd
}

func unless(err error, line string) string {
	if err != nil {
		return ""
	}
	return line
}
