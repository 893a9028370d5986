package app

import (
	"context"
	"errors"
	"path"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"nlda/fta"
	"nlda/internal/cli/display"
)

// Completion must not keep a shell waiting on a huge directory.
const (
	completionTime = 2 * time.Second
	maxCompletions = 1000
)

var errEnough = errors.New("enough completions")

// CompleteArchivePath completes the arguments from the given position on as archive paths. Where the archive has no
// match, the shell goes on to local files, since put and get take both kinds.
func (a *App) CompleteArchivePath(first int) cobra.CompletionFunc {
	return func(cmd *cobra.Command, args []string, typed string) ([]cobra.Completion, cobra.ShellCompDirective) {
		mixed := cmd.Name() == "put" || cmd.Name() == "get"
		var matches []cobra.Completion
		if len(args) >= first && (!mixed || len(args) == 0 || strings.HasPrefix(typed, "/")) {
			matches = a.completions(cmd.Context(), typed)
		}
		switch {
		case len(matches) == 0 && mixed:
			return nil, cobra.ShellCompDirectiveDefault
		case len(matches) == 1 && strings.HasSuffix(matches[0], "/"):
			return matches, cobra.ShellCompDirectiveNoFileComp | cobra.ShellCompDirectiveNoSpace
		}
		return matches, cobra.ShellCompDirectiveNoFileComp
	}
}

// completions returns the archive paths that start with typed. It ignores errors, because a shell cannot show them.
func (a *App) completions(ctx context.Context, typed string) (matches []cobra.Completion) {
	ctx, cancel := context.WithTimeout(ctx, completionTime)
	defer cancel()
	archive, err := a.Open(ctx)
	if err != nil {
		return nil
	}
	defer archive.Close()
	if typed == "" {
		typed = "/"
	}
	dir, start := path.Split(typed)
	_ = archive.List(ctx, []string{"/" + dir}, fta.ListOptions{}, func(info fta.Info) error {
		name := path.Base(info.Path)
		if !strings.HasPrefix(name, start) || display.Escape(name) != name {
			return nil
		}
		if info.Type == fta.TypeDir {
			name += "/"
		}
		matches = append(matches, dir+name)
		if len(matches) == maxCompletions {
			return errEnough
		}
		return nil
	})
	return matches
}
