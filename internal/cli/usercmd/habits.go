package usercmd

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/user"
	"path"
	"regexp"
	"strings"

	"github.com/spf13/cobra"

	"nlda/fta"
	"nlda/internal/cli/app"
	"nlda/internal/cli/display"
)

// acceptRecursive adds -r and -R to commands that take whole trees anyway.
func acceptRecursive(commands ...*cobra.Command) {
	for _, cmd := range commands {
		cmd.Flags().BoolP("recursive", "r", false, "accepted for habit's sake: a directory is taken whole without it")
		cmd.Flags().BoolP("recurse", "R", false, "the same as -r")
	}
}

// acceptPreserve adds -a and -p to commands that keep the attributes of files anyway.
func acceptPreserve(commands ...*cobra.Command) {
	for _, cmd := range commands {
		cmd.Flags().BoolP("preserve", "p", false, "accepted for habit's sake: attributes are kept without it")
		cmd.Flags().BoolP("archive", "a", false, "the same as -rp")
	}
}

// warnOfTildesIn makes a command warn of a literal ~ in its arguments, and in the values of its flags that are paths.
func warnOfTildesIn(cmd *cobra.Command) {
	run := cmd.RunE
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		var values []string
		for _, name := range []string{"against", "as", "files-from"} {
			if flag := cmd.Flags().Lookup(name); flag != nil {
				values = append(values, flag.Value.String())
			}
		}
		warnOfTilde(append(values, args...))
		return run(cmd, args)
	}
}

// warnOfTilde warns of the first path that starts with a name which a shell would have replaced by a home directory.
func warnOfTilde(paths []string) {
	for _, p := range paths {
		if first, _, _ := strings.Cut(p, "/"); standsForHome(first) {
			app.PrintWarning(fmt.Errorf("%s: the shell has not expanded %s, so it is taken as a name, and not as a home directory; if you mean that name, write ./%s",
				display.Quote(p), first, first))
			return
		}
	}
}

func standsForHome(name string) bool {
	login, hasTilde := strings.CutPrefix(name, "~")
	if !hasTilde || login == "" {
		return hasTilde
	}
	_, err := user.Lookup(login)
	return err == nil
}

// A side reports whether a path is a directory, either on this host or in the archive.
type side func(ctx context.Context, archive app.Archive, path string) (isDir bool, err error)

func localSide(_ context.Context, _ app.Archive, path string) (bool, error) {
	st, err := os.Lstat(path)
	return err == nil && st.IsDir(), err
}

func archiveSide(ctx context.Context, archive app.Archive, path string) (bool, error) {
	info, err := archive.Stat(ctx, path)
	return info.Type == fta.TypeDir, err
}

// hintAtNewName makes a put or a get mention -T, if it takes one file to a new DEST that looks like a name for that file. cp would give
// the file that name, but here DEST becomes a directory.
func hintAtNewName(a *app.App, cmd *cobra.Command, from, to side) {
	run := cmd.RunE
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		flags := cmd.Flags()
		laidOut := flags.Changed("no-target-directory") || flags.Changed("parents") || flags.Changed("files-from")
		if laidOut || a.Quiet || a.BatchJob != nil || len(args) != 2 || !looksLikeNameFor(args[0], args[1]) {
			return run(cmd, args)
		}
		// Both sides must be looked at before the transfer makes DEST, but only the command's own body opens the archive.
		source, dest, open, misled := args[0], args[1], a.Open, false
		defer func() { a.Open = open }()
		a.Open = func(ctx context.Context) (app.Archive, error) {
			archive, err := open(ctx)
			if err == nil {
				isDir, sourceErr := from(ctx, archive, source)
				_, destErr := to(ctx, archive, dest)
				misled = sourceErr == nil && !isDir && errors.Is(destErr, fs.ErrNotExist)
			}
			return archive, err
		}
		err := run(cmd, args)
		if err == nil && misled {
			fmt.Fprintf(os.Stderr, "fta: DEST is a directory, so the file's path is %s; with -T it would be %s\n",
				display.Quote(dest+"/"+path.Base(source)), display.Quote(dest))
		}
		return err
	}
}

// extension matches the end of a name such as a.nc or a.7z, but not that of v1.2 or .config.
var extension = regexp.MustCompile(`[^/.]\.[0-9]?[A-Za-z][A-Za-z0-9]{0,7}$`)

// looksLikeNameFor reports whether dest has an extension, or ends in the source's own name.
func looksLikeNameFor(source, dest string) bool {
	_, name := path.Split(dest)
	return extension.MatchString(name) || name == path.Base(source)
}
