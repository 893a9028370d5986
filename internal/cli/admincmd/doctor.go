package admincmd

import (
	"cmp"
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"nlda/internal/base/fault"
	"nlda/internal/cli/app"
	"nlda/internal/cli/display"
	"nlda/internal/cli/jsonout"
	"nlda/internal/host/config"
	"nlda/internal/service/doctor"
)

func doctorCommand(a *app.App) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "doctor [DIR...]",
		Short: "Check this host's setup, and say what to fix",
		Long: `Doctor checks the config, MUNGE, each daemon and Slurm. On a mover it also checks the keyring, the stores, placement,
the CPU and the GPUs; it writes a small shard to each disk, and deletes it. It exits 1 if a check fails, but not for a warning.

For each local DIR it asks every daemon whether it sees the same directory, and whether that file system answers.`,
		Example: "  fta doctor\n  fta doctor --server fta1:770,fta2:770\n  fta doctor /scratch /project",
		Args:    cobra.ArbitraryArgs,
	}
	a.AddJSONFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, paths []string) error {
		a.Start()
		ctx, findings, failed := cmd.Context(), []jsonout.Finding{}, int64(0)
		doctor.Run(ctx, func() (*config.Config, error) { return doctorSettings(a) }, paths, func(f doctor.Finding) {
			findings = append(findings, jsonout.Finding(f))
			if f.Status == doctor.Failed {
				failed++
			}
			if !a.JSON && (!a.Quiet || f.Fix != "") {
				printFinding(a, f)
			}
		})
		var outcome error
		if ctx.Err() != nil {
			outcome = fault.Errorf(fault.Unavailable, "stopped before all checks were made (%w)", context.Cause(ctx))
		} else if failed > 0 {
			outcome = fmt.Errorf("%s failed", display.Count(failed, "check has", "checks have"))
		}
		if a.JSON {
			printErr := jsonout.Print(a.Out, findings)
			return cmp.Or(printErr, outcome)
		}
		return outcome
	}
	return cmd
}

func doctorSettings(a *app.App) (*config.Config, error) {
	cfg, err := a.Config()
	if err == nil {
		cfg.Codec = cmp.Or(string(a.Codec()), cfg.Codec)
	}
	return cfg, err
}

func printFinding(a *app.App, f doctor.Finding) {
	fmt.Fprintf(a.Out, "%-8s %-10s %s\n", f.Status, f.Check, display.Escape(f.Detail))
	if f.Fix != "" {
		fmt.Fprintf(a.Out, "%19s %s\n", "fix:", display.Escape(f.Fix))
	}
	_ = a.Out.Flush() // The next check may take a while. The last flush reports any error.
}
