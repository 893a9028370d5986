package app

import (
	"context"
	"errors"
	"os"
	"path"
	"slices"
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

// side says where the path that an argument names lies.
type side int

const (
	inArchive side = iota
	local
	// Any argument of a put or a get but the first can be one more source, or DEST, which is the likelier.
	ratherInArchive
	ratherLocal
)

// sideOf returns the side of the argument that comes after so many others.
func sideOf(cmd *cobra.Command, before int) side {
	isPut := cmd.Name() == "put"
	if !isPut && cmd.Name() != "get" {
		return inArchive
	}
	source, dest, either := inArchive, local, ratherLocal
	if isPut {
		source, dest, either = local, inArchive, ratherInArchive
	}
	switch listed := cmd.Flags().Changed("files-from"); {
	case before == 0 && !listed:
		return source
	case cmd.Flags().Changed("no-target-directory"):
		return dest
	}
	return either
}

// CompleteArchivePath completes the arguments from the given position on as archive paths. For put and get, which take both kinds of
// path, it goes by what is due at the argument's position, and leaves a local path to the shell.
func (a *App) CompleteArchivePath(first int) cobra.CompletionFunc {
	return func(cmd *cobra.Command, args []string, typed string) ([]cobra.Completion, cobra.ShellCompDirective) {
		due := sideOf(cmd, len(args))
		if due == inArchive && len(args) < first {
			return nil, cobra.ShellCompDirectiveNoFileComp
		}
		if due == local || due != inArchive && !path.IsAbs(typed) || due == ratherLocal && startsLocalPath(cmd.Context(), typed) {
			return nil, cobra.ShellCompDirectiveDefault
		}
		switch matches := a.completions(cmd.Context(), typed); {
		case len(matches) == 0 && due != inArchive:
			return nil, cobra.ShellCompDirectiveDefault
		case len(matches) == 1 && strings.HasSuffix(matches[0], "/"):
			return matches, cobra.ShellCompDirectiveNoFileComp | cobra.ShellCompDirectiveNoSpace
		default:
			return matches, cobra.ShellCompDirectiveNoFileComp
		}
	}
}

// startsLocalPath reports whether the path of some local file starts with typed, which is absolute.
func startsLocalPath(ctx context.Context, typed string) bool {
	ctx, cancel := context.WithTimeout(ctx, completionTime)
	defer cancel()
	parent, start := path.Split(typed)
	dir, err := os.Open(parent) // the slash at its end keeps this from waiting on a FIFO
	if err != nil {
		return false
	}
	defer dir.Close()
	for err == nil && ctx.Err() == nil {
		var names []string
		names, err = dir.Readdirnames(maxCompletions)
		if slices.ContainsFunc(names, func(name string) bool { return strings.HasPrefix(name, start) }) {
			return true
		}
	}
	return false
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
