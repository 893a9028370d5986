package main

import (
	"cmp"
	"context"
	"errors"
	"io"
	"os"

	"github.com/spf13/cobra"

	"nlda/fta"
	"nlda/internal/base/textfile"
)

// selection holds the flags that choose sources.
type selection struct {
	fta.Selection
	filesFrom string
	nul       bool
	// carried, if set, has what filesFrom had when the command was submitted.
	carried io.Reader
}

func excludeFlag(cmd *cobra.Command, into *[]string) {
	cmd.Flags().StringArrayVar(into, "exclude", nil, "leave out the names, or ends of paths, that match this `GLOB` (repeatable)")
}

func noGlobFlag(cmd *cobra.Command, into *bool) {
	cmd.Flags().BoolVar(into, "no-glob", false, "take each archive path for a name, and never for a glob")
}

// asNames puts the named sources of a get or a sum at the front of its list, whose names are never globs. Every daemon and
// every job knows that rule, whatever its release.
func asNames(named []string, sel fta.Selection) fta.Selection {
	list := sel.List
	sel.List = func(yield func(string, error) bool) {
		for _, name := range named {
			if !yield(name, nil) {
				return
			}
		}
		if list != nil {
			list(yield)
		}
	}
	return sel
}

// withNames makes a call that tries any missing path as a glob. With noGlob, it reports such paths and keeps them from the call.
func (a *app) withNames(ctx context.Context, archive archive, paths []string, noGlob bool, call func(paths []string) error) error {
	if !noGlob {
		return call(paths)
	}
	var found []string
	missing := archive.List(ctx, paths, fta.ListOptions{Watch: a.problems(), Self: true, NoGlob: true}, func(info fta.Info) error {
		found = append(found, info.Path)
		return nil
	})
	if len(found) == 0 {
		return missing
	}
	return cmp.Or(call(found), missing)
}

func newSelection(cmd *cobra.Command) *selection {
	s, flags := new(selection), cmd.Flags()
	excludeFlag(cmd, &s.Exclude)
	flags.StringVar(&s.filesFrom, "files-from", "", "also take the sources in this `FILE`, one to a line; - is standard input")
	flags.BoolVarP(&s.nul, "null", "0", false, "the names in --files-from end in a zero byte, as from find -print0")
	flags.BoolVarP(&s.AsName, "no-target-directory", "T", false, "DEST is the name itself, not a directory to put SRC in")
	flags.BoolVar(&s.Parents, "parents", false, "keep the whole path of each source below DEST")
	return s
}

// args checks that there is a source, followed by so many other arguments.
func (s *selection) args(others int, what string) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		switch {
		case cmd.Flags().Changed("files-from") && s.filesFrom == "":
			return errors.New("--files-from needs a file")
		case s.filesFrom != "":
			return needs(others, "a destination")(cmd, args)
		case s.nul:
			return errors.New("-0 goes with --files-from")
		}
		return needs(others+1, what)(cmd, args)
	}
}

// get returns the selection, with a list that is read when it is needed.
func (s *selection) get(ctx context.Context) fta.Selection {
	sel := s.Selection
	if s.filesFrom == "" {
		return sel
	}
	sel.List = func(yield func(string, error) bool) {
		// Through a pipe of our own, because a read of the real one could not be cancelled.
		r, w := io.Pipe()
		defer r.Close()
		defer context.AfterFunc(ctx, func() { w.CloseWithError(ctx.Err()) })()
		go func() { w.CloseWithError(s.copyList(w)) }()
		textfile.Names(r, s.nul)(yield)
	}
	return sel
}

func (s *selection) copyList(w io.Writer) error {
	in := cmp.Or[io.Reader](s.carried, os.Stdin)
	if s.carried == nil && s.filesFrom != "-" {
		file, err := os.Open(s.filesFrom)
		if err != nil {
			return err
		}
		defer file.Close()
		in = file
	}
	_, err := io.Copy(w, in)
	return err
}
