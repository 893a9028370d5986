package usercmd

import (
	"context"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"nlda/fta"
	"nlda/internal/cli/app"
	"nlda/internal/cli/display"
	"nlda/internal/cli/jsonout"
	"nlda/internal/cli/progress"
)

func sumCommand(a *app.App) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "sum PATH...",
		Short: "Print SHA-256 sums for sha256sum -c",
		Long: `Sum prints the SHA-256 of each file in PATH: the stored one, or else one computed from the archived data.
Files are named as get would lay them out, so check the list in the directory that holds the local copy.`,
		Example:           "  fta sum /campaign/run42 | (cd /scratch/me && sha256sum -c)",
		ValidArgsFunction: a.CompleteArchivePath(0),
	}
	sel := newSelection(cmd)
	cmd.Flags().Lookup("no-target-directory").Usage = "name the files from inside PATH"
	cmd.Flags().Lookup("parents").Usage = "name the files by their whole archive paths"
	var noGlob bool
	app.AddNoGlobFlag(cmd, &noGlob)
	a.AddJSONFlag(cmd)
	cmd.Args = sel.args(0, "a path")
	cmd.RunE = a.WithArchive(func(ctx context.Context, archive app.Archive, args []string) error {
		visit := func(s fta.Sum) error { return printSum(a, s) }
		if a.JSON {
			list := jsonout.NewArray[jsonout.Sum](a.Out)
			defer list.Close()
			visit = func(s fta.Sum) error {
				return list.Add(jsonout.NewSum(s))
			}
		}
		opts := fta.SumOptions{Selection: sel.get(ctx), Watch: a.WatchProblems()}
		if noGlob {
			args, opts.Selection = nil, asNames(args, opts.Selection)
		}
		summary, err := archive.Sum(ctx, args, opts, visit)
		progress.WarnOfShards(summary)
		return err
	})
	return cmd
}

var sumEscapes = strings.NewReplacer(`\`, `\\`, "\n", `\n`, "\r", `\r`)

// printSum writes a line as sha256sum does, where a leading backslash says that the name has escapes.
func printSum(a *app.App, s fta.Sum) error {
	mark, name := "", sumEscapes.Replace(s.Name)
	if name != s.Name {
		mark = `\`
	}
	if name == "-" { // which sha256sum would take for standard input
		name = "./-"
	}
	if a.OutTerminal {
		name = display.Escape(name)
	}
	_, err := fmt.Fprintf(a.Out, "%s%x  %s\n", mark, s.SHA256, name)
	return err
}
