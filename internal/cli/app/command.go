package app

import (
	"cmp"
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"nlda/fta"
)

// Group returns a command that only holds others. It has a body, because otherwise cobra would exit 0 for a misspelt subcommand.
func Group(use, short string, commands ...*cobra.Command) *cobra.Command {
	cmd := &cobra.Command{Use: use, Short: short, Args: cobra.NoArgs, RunE: func(cmd *cobra.Command, _ []string) error {
		return fmt.Errorf("%s needs a command", cmd.Name())
	}}
	cmd.AddCommand(commands...)
	return cmd
}

// NeedsArgs requires at least n arguments. what names them in the error, as in "a source and a destination".
func NeedsArgs(n int, what string) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		if len(args) < n {
			return fmt.Errorf("%s needs %s", cmd.Name(), what)
		}
		return nil
	}
}

// WithAllBelow returns a command and all of its subcommands, at any depth.
func WithAllBelow(cmd *cobra.Command) []*cobra.Command {
	all := []*cobra.Command{cmd}
	for _, below := range cmd.Commands() {
		all = append(all, WithAllBelow(below)...)
	}
	return all
}

// AddJSONFlag adds --json to a command.
func (a *App) AddJSONFlag(cmd *cobra.Command) {
	cmd.Flags().BoolVar(&a.JSON, "json", false, "print the result as JSON")
}

// AddNoGlobFlag adds --no-glob to a command.
func AddNoGlobFlag(cmd *cobra.Command, into *bool) {
	cmd.Flags().BoolVar(into, "no-glob", false, "take each archive path for a name, and never for a glob")
}

// WithNames applies --no-glob to a call that has no such option, and that would try a missing path as a glob. With noGlob, it
// reports the missing paths and passes only the others to the call.
func (a *App) WithNames(ctx context.Context, archive Archive, paths []string, noGlob bool, call func(paths []string) error) error {
	if !noGlob {
		return call(paths)
	}
	var found []string
	failures := a.WatchOnly(fta.EventFailed) // the call gives the same warnings again
	missing := archive.List(ctx, paths, fta.ListOptions{Watch: failures, Self: true, NoGlob: true}, func(info fta.Info) error {
		found = append(found, info.Path)
		return nil
	})
	if len(found) == 0 {
		return missing
	}
	err := call(found)
	return cmp.Or(err, missing)
}

// OrRoot returns a command's paths, or the archive's root if there are none.
func OrRoot(args []string) []string {
	if len(args) == 0 {
		return []string{"/"}
	}
	return args
}
