package main

import (
	"context"
	"encoding/hex"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"nlda/fta"
)

type jsonSum struct {
	jsonPath
	Name       string `json:"name"`
	NameBase64 []byte `json:"name_base64,omitempty"`
	SHA256     string `json:"sha256"`
}

func (a *app) sumCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "sum PATH...",
		Short: "Print SHA-256 sums for sha256sum -c",
		Long: `Sum prints the SHA-256 of each file in PATH: the stored one, or else one computed from the archived data.
Files are named as get would lay them out, so check the list in the directory that holds the local copy.`,
		Example:           "  fta sum /campaign/run42 | (cd /scratch/me && sha256sum -c)",
		ValidArgsFunction: a.completeArchivePath(0),
	}
	sel := newSelection(cmd)
	cmd.Flags().Lookup("no-target-directory").Usage = "name the files from inside PATH"
	cmd.Flags().Lookup("parents").Usage = "name the files by their whole archive paths"
	var noGlob bool
	noGlobFlag(cmd, &noGlob)
	a.jsonFlag(cmd)
	cmd.Args = sel.args(0, "a path")
	cmd.RunE = a.withArchive(func(ctx context.Context, archive archive, args []string) error {
		visit := a.printSum
		if a.json {
			list := jsonArray[jsonSum]{app: a}
			defer list.close()
			visit = func(s fta.Sum) error {
				return list.add(jsonSum{newJSONPath(s.Path), s.Name, bytesUnlessUTF8(s.Name), hex.EncodeToString(s.SHA256[:])})
			}
		}
		opts := fta.SumOptions{Selection: sel.get(ctx), Watch: a.problems()}
		if noGlob {
			args, opts.Selection = nil, asNames(args, opts.Selection)
		}
		summary, err := archive.Sum(ctx, args, opts, visit)
		warnOfShards(summary)
		return err
	})
	return cmd
}

var sumEscapes = strings.NewReplacer(`\`, `\\`, "\n", `\n`, "\r", `\r`)

// printSum writes a line as sha256sum does, where a leading backslash says that the name has escapes.
func (a *app) printSum(s fta.Sum) error {
	mark, name := "", sumEscapes.Replace(s.Name)
	if name != s.Name {
		mark = `\`
	}
	if name == "-" { // which sha256sum would take for standard input
		name = "./-"
	}
	if a.outTerminal {
		name = escape(name)
	}
	_, err := fmt.Fprintf(a.out, "%s%x  %s\n", mark, s.SHA256, name)
	return err
}
