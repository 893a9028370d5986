package main

import (
	"cmp"
	"os"
	"regexp"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/cobra/doc"
	"github.com/spf13/pflag"

	"nlda/internal/cli/app"
)

// The help is plain text, but Cobra reads it as Markdown when it makes man pages.
var (
	markup     = strings.NewReplacer(`\`, `\\`, `*`, `\*`, `_`, `\_`, `<`, `\<`)
	indentedAt = regexp.MustCompile(`(?m)(^[ \t]+.*\n?)+`)
)

func manCommand(a *app.App) *cobra.Command {
	return &cobra.Command{
		Use:    "man DIR",
		Short:  "Write a man page for each command",
		Hidden: true,
		Args:   cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			a.Start()
			if err := os.MkdirAll(args[0], 0o755); err != nil {
				return err
			}
			prepareManPages(app.WithAllBelow(cmd.Root()))
			return doc.GenManTree(cmd.Root(), &doc.GenManHeader{Section: "1", Source: "fta " + version, Manual: "NLDA"}, args[0])
		},
	}
}

// prepareManPages turns each command's description into Markdown that ends with its options. Cobra's own list of options shows a
// flag's default where its argument belongs, as in --exclude=[], so the flags are then hidden from it.
func prepareManPages(commands []*cobra.Command) {
	for _, c := range commands {
		c.DisableAutoGenTag = true
		c.Long = asMarkdown(cmp.Or(c.Long, c.Short)) +
			optionsSection("OPTIONS", c.NonInheritedFlags()) +
			optionsSection("GLOBAL OPTIONS", c.InheritedFlags())
		c.Use += " [flags]" // which Cobra adds only if it sees a flag
	}
	// Commands share flags, so none can be hidden until all sections are written.
	for _, c := range commands {
		c.Flags().VisitAll(func(flag *pflag.Flag) { flag.Hidden = true })
	}
}

func optionsSection(title string, flags *pflag.FlagSet) string {
	if !flags.HasAvailableFlags() {
		return ""
	}
	section := "\n\n# " + title + "\n"
	flags.VisitAll(func(flag *pflag.Flag) {
		if !flag.Hidden {
			section += "\n" + optionEntry(flag)
		}
	})
	return section
}

// optionEntry is an item of a Markdown definition list. It gives the default only if that is not empty, zero or false.
func optionEntry(flag *pflag.Flag) string {
	argument, usage := pflag.UnquoteUsage(flag)
	term := "**--" + flag.Name + "**"
	if flag.Shorthand != "" {
		term = "**-" + flag.Shorthand + "**, " + term
	}
	if argument != "" {
		term += " *" + markup.Replace(argument) + "*"
	}
	// A list's default is in brackets, which a user does not type.
	if value := strings.Trim(flag.DefValue, "[]"); !slices.Contains([]string{"", "0", "0s", "false"}, value) {
		usage += " (default " + value + ")"
	}
	return term + "\n: " + markup.Replace(usage) + "\n"
}

// asMarkdown escapes plain text, and turns its indented lines into code blocks.
func asMarkdown(text string) (marked string) {
	blocks := indentedAt.FindAllString(text, -1)
	for i, prose := range indentedAt.Split(text, -1) {
		if marked += markup.Replace(prose); i < len(blocks) {
			marked += "\n```\n" + strings.TrimSuffix(blocks[i], "\n") + "\n```\n"
		}
	}
	return marked
}
