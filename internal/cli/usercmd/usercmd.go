// Package usercmd has the commands that users run: put, get, the listings, the edits, jobs and Slurm.
package usercmd

import (
	"github.com/spf13/cobra"

	"nlda/internal/cli/app"
)

// Commands returns the user's commands. newRoot builds the whole command tree, which `fta slurm run` needs.
func Commands(a *app.App, newRoot func(*app.App) *cobra.Command) []*cobra.Command {
	return []*cobra.Command{
		putCommand(a), getCommand(a), catCommand(a), sumCommand(a), verifyCommand(a),
		lsCommand(a), statCommand(a), duCommand(a), statusCommand(a),
		mkdirCommand(a), mvCommand(a), rmCommand(a), undeleteCommand(a), chmodCommand(a), chownCommand(a),
		jobCommand(a), slurmCommand(a, newRoot),
	}
}
