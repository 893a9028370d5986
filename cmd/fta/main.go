// Command fta archives files in an NLDA nearline archive and recalls them. It only assembles the commands, which are
// in internal/cli.
package main

import (
	"fmt"
	"os"
	"runtime/debug"

	"github.com/spf13/cobra"

	"nlda/fta"
	"nlda/internal/cli/admincmd"
	"nlda/internal/cli/app"
	"nlda/internal/cli/mountcmd"
	"nlda/internal/cli/simcmd"
	"nlda/internal/cli/usercmd"
	_ "nlda/internal/host/vmlimit/startup"
)

const version = "0.1.0"

func main() {
	fta.RunAgent()
	app.LimitHeap(0)
	app.KeepOwnerAccess()
	os.Exit(app.Run(mountcmd.FromFstab(os.Args[1:]), rootCommand))
}

func rootCommand(a *app.App) *cobra.Command {
	root := &cobra.Command{
		Use:   "fta",
		Short: "Archive and recall files, encrypted and erasure-coded",
		Long: `fta archives files in an NLDA nearline archive, and recalls them.

Exit codes:
   0  everything is done, and durable
   1  failed
   2  usage or config
   3  some files failed; each is named, and the rest are done
   4  stored data is unrecoverable or forged
  75  run it again: interrupted, or too many disks are down
  77  permission denied, or wrong key`,
		Example:       "  fta put results /campaign\n  fta ls -l /campaign/results\n  fta get /campaign/results /scratch/me",
		Version:       fullVersion(),
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	root.AddCommand(usercmd.Commands(a, rootCommand)...)
	root.AddCommand(admincmd.Commands(a)...)
	root.AddCommand(mountcmd.Command(a), simcmd.Command(a), manCommand(a))
	a.AddGlobalFlags(root)
	return root
}

func fullVersion() string {
	if info, ok := debug.ReadBuildInfo(); ok {
		for _, setting := range info.Settings {
			if setting.Key == "vcs.revision" {
				return fmt.Sprintf("%s (%.12s)", version, setting.Value)
			}
		}
	}
	return version
}
