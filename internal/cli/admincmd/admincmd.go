// Package admincmd has the commands that set up and look after an archive: init, serve, admin, doctor and bench.
package admincmd

import (
	"github.com/spf13/cobra"

	"nlda/internal/cli/app"
	"nlda/internal/host/config"
)

// Commands returns the admin's commands.
func Commands(a *app.App) []*cobra.Command {
	return []*cobra.Command{initCommand(a), serveCommand(a), adminCommand(a), doctorCommand(a), benchCommand(a)}
}

func adminCommand(a *app.App) *cobra.Command {
	return app.Group("admin", "Look after the disks and the stored data", diskCommand(a), repairCommand(a), scrubCommand(a),
		repeerCommand(a), expandCommand(a),
		gcCommand(a), snapshotCommand(a), checkCommand(a), rebuildCommand(a), keyCommand(a), quotaCommand(a), upgradeCommand(a))
}

func rateFlag(cmd *cobra.Command, what string) *config.Size {
	rate := new(config.Size)
	cmd.Flags().Var(rate, "bwlimit", what+" at most this much a second, such as 200MiB")
	return rate
}

func credentialFlags(cmd *cobra.Command, user, keyring *string) {
	cmd.Flags().StringVar(user, "ceph-user", "", "a cephx `USER` that may change the cluster (default: as in the config)")
	cmd.Flags().StringVar(keyring, "ceph-keyring", "", "the `FILE` with that user's key")
}
