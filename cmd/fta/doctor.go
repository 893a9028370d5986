package main

import (
	"cmp"
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"nlda/internal/base/fault"
	"nlda/internal/host/config"
	"nlda/internal/service/doctor"
)

type jsonFinding struct {
	Check  string        `json:"check"`
	Status doctor.Status `json:"status"`
	Detail string        `json:"detail"`
	Fix    string        `json:"fix,omitempty"`
}

func (a *app) doctorCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "doctor",
		Short: "Check this host's setup, and say what to fix",
		Long: `Doctor checks the config, MUNGE, each daemon and Slurm. On a mover it also checks the keyring, the stores, placement,
the CPU and the GPUs; it writes a small shard to each disk, and deletes it. It exits 1 if a check fails, but not for a warning.`,
		Example: "  fta doctor\n  fta doctor --server fta1:770,fta2:770",
		Args:    cobra.NoArgs,
	}
	a.jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		a.started = true
		ctx, findings, failed := cmd.Context(), []jsonFinding{}, int64(0)
		doctor.Run(ctx, a.doctorSettings, func(f doctor.Finding) {
			if findings = append(findings, jsonFinding(f)); f.Status == doctor.Failed {
				failed++
			}
			if !a.json && (!a.quiet || f.Fix != "") {
				a.printFinding(f)
			}
		})
		var outcome error
		if ctx.Err() != nil {
			outcome = fault.Errorf(fault.Unavailable, "stopped before all checks were made (%w)", context.Cause(ctx))
		} else if failed > 0 {
			outcome = fmt.Errorf("%s failed", count(failed, "check has", "checks have"))
		}
		if a.json {
			return cmp.Or(printJSON(a, findings), outcome)
		}
		return outcome
	}
	return cmd
}

func (a *app) doctorSettings() (*config.Config, error) {
	cfg, err := a.settings()
	if err == nil {
		cfg.Codec = cmp.Or(string(a.codec), cfg.Codec)
	}
	return cfg, err
}

func (a *app) printFinding(f doctor.Finding) {
	fmt.Fprintf(a.out, "%-8s %-10s %s\n", f.Status, f.Check, escape(f.Detail))
	if f.Fix != "" {
		fmt.Fprintf(a.out, "%19s %s\n", "fix:", escape(f.Fix))
	}
	_ = a.out.Flush() // the next check may take a while; an error stays for the last flush
}
