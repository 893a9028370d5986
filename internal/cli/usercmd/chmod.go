package usercmd

import (
	"context"
	"strings"

	"github.com/spf13/cobra"

	"nlda/fta"
	"nlda/internal/cli/app"
	"nlda/internal/cli/exit"
	"nlda/internal/cli/progress"
	"nlda/internal/host/posix"
)

// changeCommand completes a command whose first argument says what to change of the paths that follow.
func changeCommand(a *app.App, cmd *cobra.Command, change func(context.Context, app.Archive, string, []string, fta.ChangeOptions) (fta.Summary, error)) *cobra.Command {
	var opts fta.ChangeOptions
	r := progress.NewReporter(a, cmd, "changing", "changed")
	cmd.Flags().BoolVarP(&opts.Recursive, "recursive", "R", false, "change all below, too")
	app.AddNoGlobFlag(cmd, &opts.NoGlob)
	cmd.ValidArgsFunction = a.CompleteArchivePath(1)
	cmd.RunE = a.WithArchive(func(ctx context.Context, archive app.Archive, args []string) error {
		return r.Edit(func(watch fta.Watch) (fta.Summary, error) {
			opts.Watch = watch
			return change(ctx, archive, args[0], args[1:], opts)
		})
	})
	return cmd
}

func chmodCommand(a *app.App) *cobra.Command {
	return changeCommand(a, &cobra.Command{
		Use:     "chmod MODE PATH...",
		Short:   "Change the modes of archived files",
		Long:    "Chmod takes a MODE as chmod does. One that starts with a minus goes after --.",
		Example: "  fta chmod -R g+rX /campaign/run42\n  fta chmod 700 /home/me",
		Args:    app.NeedsArgs(2, "a mode and a path"),
	}, func(ctx context.Context, archive app.Archive, mode string, paths []string, opts fta.ChangeOptions) (fta.Summary, error) {
		return archive.Chmod(ctx, mode, paths, opts)
	})
}

func chownCommand(a *app.App) *cobra.Command {
	return changeCommand(a, &cobra.Command{
		Use:     "chown [USER][:GROUP] PATH...",
		Short:   "Change the owners and groups of archived files",
		Long:    "An owner can give a file one of their own groups. Any other change needs an admin.",
		Example: "  fta chown -R :climate /campaign/run42",
		Args:    app.NeedsArgs(2, "an owner and a path"),
	}, func(ctx context.Context, archive app.Archive, who string, paths []string, opts fta.ChangeOptions) (fta.Summary, error) {
		to, err := parseOwner(who)
		if err != nil {
			return fta.Summary{}, exit.UsageError(err.Error())
		}
		return archive.Chown(ctx, to, paths, opts)
	})
}

func parseOwner(text string) (to fta.Owner, err error) {
	user, group, hasGroup := strings.Cut(text, ":")
	if user != "" || !hasGroup {
		to.UID = new(uint32)
		*to.UID, err = posix.UserID(user)
	}
	if hasGroup && err == nil {
		to.GID = new(uint32)
		*to.GID, err = posix.GroupID(group)
	}
	return to, err
}
