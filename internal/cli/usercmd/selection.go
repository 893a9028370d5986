package usercmd

import (
	"cmp"
	"context"
	"errors"
	"io"
	"os"

	"github.com/spf13/cobra"

	"nlda/fta"
	"nlda/internal/base/textfile"
	"nlda/internal/cli/app"
)

// selection holds the flags that choose sources.
type selection struct {
	fta.Selection
	filesFrom string
	nul       bool
	// carried, if set, is the list as it was read when the command was submitted to Slurm. It is used in place of filesFrom.
	carried io.Reader
}

// asNames puts the named sources of a get or a sum at the front of its list, whose names are never globs. That is how
// --no-glob reaches daemons and jobs of any release without an option of its own.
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

// newChoice adds the flags that choose files.
func newChoice(cmd *cobra.Command) *selection {
	s, flags := new(selection), cmd.Flags()
	flags.StringArrayVar(&s.Exclude, "exclude", nil, "leave out the names, or ends of paths, that match this `GLOB` (repeatable)")
	flags.StringArrayVar(&s.Include, "include", nil, "take only what matches this `GLOB`, and is not excluded (repeatable)")
	flags.BoolVar(&s.NoRecursion, "no-recursion", false, "take a directory without what is in it, as for a list from find")
	flags.StringVar(&s.filesFrom, "files-from", "", "also take the sources in this `FILE`, one to a line; - is standard input")
	flags.BoolVarP(&s.nul, "null", "0", false, "the names in --files-from end in a zero byte, as from find -print0")
	return s
}

// localChoiceFlags adds the flags that choose among local files.
func localChoiceFlags(cmd *cobra.Command, oneFileSystem, followLinks *bool) {
	cmd.Flags().BoolVarP(oneFileSystem, "one-file-system", "x", false, "leave out what is in a directory on another file system")
	cmd.Flags().BoolVarP(followLinks, "dereference", "L", false, "take what each symbolic link leads to, in place of the link")
}

// newSelection is newChoice with the flags that say where the sources land.
func newSelection(cmd *cobra.Command) *selection {
	s, flags := newChoice(cmd), cmd.Flags()
	flags.BoolVarP(&s.AsName, "no-target-directory", "T", false, "DEST is the name itself, not a directory to put SRC in")
	flags.BoolVar(&s.Parents, "parents", false, "keep the whole path of each source below DEST")
	return s
}

// args requires a source, or --files-from, and then as many more arguments as others says.
func (s *selection) args(others int, what string) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		switch {
		case cmd.Flags().Changed("files-from") && s.filesFrom == "":
			return errors.New("--files-from needs a file")
		case s.filesFrom != "":
			return app.NeedsArgs(others, "a destination")(cmd, args)
		case s.nul:
			return errors.New("-0 goes with --files-from")
		}
		return app.NeedsArgs(others+1, what)(cmd, args)
	}
}

// get returns the selection, with a list that is read when it is needed.
func (s *selection) get(ctx context.Context) fta.Selection {
	sel := s.Selection
	if s.filesFrom == "" {
		return sel
	}
	sel.List = func(yield func(string, error) bool) {
		// The list is copied through an io.Pipe, because a read of the file or of standard input cannot be cancelled.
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
