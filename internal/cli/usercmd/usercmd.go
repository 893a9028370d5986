// Package usercmd has the commands that users run: put, get, the listings, the edits, jobs and Slurm.
package usercmd

import (
	"github.com/spf13/cobra"

	"nlda/internal/cli/app"
)

// Commands returns the user's commands. newRoot builds the whole command tree, which `fta slurm run` needs.
func Commands(a *app.App, newRoot func(*app.App) *cobra.Command) []*cobra.Command {
	put, get, sum, verify, mv, undelete := putCommand(a), getCommand(a), sumCommand(a), verifyCommand(a), mvCommand(a), undeleteCommand(a)
	acceptRecursive(put, get, sum, verify, mv, undelete)
	acceptPreserve(put, get)
	hintAtNewName(a, put, localSide, archiveSide)
	hintAtNewName(a, get, archiveSide, localSide)
	withPaths := []*cobra.Command{
		put, get, catCommand(a), sum, verify, lsCommand(a), statCommand(a), duCommand(a), quotaCommand(a),
		mkdirCommand(a), mv, rmCommand(a), undelete, chmodCommand(a), chownCommand(a),
	}
	for _, cmd := range withPaths {
		warnOfTildesIn(cmd)
	}
	return append(withPaths, findCommand(a), statusCommand(a), jobCommand(a), slurmCommand(a, newRoot))
}
