package main

import (
	"cmp"
	"context"
	"errors"
	"io"
	"os"

	"github.com/spf13/cobra"

	"nlda/fta"
	"nlda/internal/textfile"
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
