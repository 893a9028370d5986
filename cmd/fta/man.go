package main

import (
	"os"
	"regexp"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/cobra/doc"
)

// The help is plain text, which the maker of man pages takes for Markdown.
var (
	markup     = strings.NewReplacer(`\`, `\\`, `*`, `\*`, `_`, `\_`, `<`, `\<`)
	indentedAt = regexp.MustCompile(`(?m)(^[ \t]+.*\n?)+`)
)

func (a *app) manCommand() *cobra.Command {
	return &cobra.Command{
		Use:    "man DIR",
		Short:  "Write a man page for each command",
		Hidden: true,
		Args:   cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			a.started = true
			if err := os.MkdirAll(args[0], 0o755); err != nil {
				return err
			}
			for _, c := range withAllBelow(cmd.Root()) {
				c.DisableAutoGenTag, c.Long = true, asMarkdown(c.Long)
			}
			return doc.GenManTree(cmd.Root(), &doc.GenManHeader{Section: "1", Source: "fta " + version, Manual: "NLDA"}, args[0])
		},
	}
}

// asMarkdown keeps the lines that are indented as they are.
func asMarkdown(text string) (marked string) {
	blocks := indentedAt.FindAllString(text, -1)
	for i, prose := range indentedAt.Split(text, -1) {
		if marked += markup.Replace(prose); i < len(blocks) {
			marked += "\n```\n" + strings.TrimSuffix(blocks[i], "\n") + "\n```\n"
		}
	}
	return marked
}
