// Package doctor checks whether a host is fit for what its config makes it, a mover or a client, and says what to fix.
// The health of what is stored it leaves to status, scrub and the metrics.
package doctor

import (
	"context"
	"fmt"
	"strings"

	"nlda/internal/host/config"
)

// Status is how a check came out.
type Status string

// The outcomes. With a warning the host works, but less safely or less well than it could.
const (
	OK      Status = "ok"
	Warning Status = "warning"
	Failed  Status = "failed"
	Skipped Status = "skipped"
)

// Finding is one result of a check, which may have several.
type Finding struct {
	Check  string
	Status Status
	Detail string
	Fix    string // of a warning or a failure
}

// exam is the state of one run.
type exam struct {
	cfg    *config.Config
	report func(Finding)
	check  string
	// slurm is the config's or, if that has none, a daemon's.
	slurm config.Slurm
}

func (e *exam) ok(format string, args ...any) {
	e.report(Finding{e.check, OK, fmt.Sprintf(format, args...), ""})
}

func (e *exam) skip(why string)         { e.report(Finding{e.check, Skipped, why, ""}) }
func (e *exam) warn(detail, fix string) { e.report(Finding{e.check, Warning, detail, fix}) }
func (e *exam) fail(detail, fix string) { e.report(Finding{e.check, Failed, detail, fix}) }

// Run reports each finding as it is made, until ctx ends. load returns the config that other commands would use.
func Run(ctx context.Context, load func() (*config.Config, error), report func(Finding)) {
	e := &exam{check: "config", report: func(f Finding) {
		if ctx.Err() == nil { // or else it is the interruption that a check has met
			report(f)
		}
	}}
	var err error
	if e.cfg, err = load(); err != nil {
		e.fail(err.Error(), `mend the file or its permissions; on a login node, servers = ["HOST:PORT"] is all that it needs`)
		return
	}
	e.slurm = e.cfg.Slurm
	for _, step := range []struct {
		check string
		run   func(context.Context)
		mover bool
	}{
		{"config", e.config, false}, {"keyring", e.archive, true}, {"cpu", e.cpu, true}, {"gpu", e.gpu, true},
		{"munge", e.munge, false}, {"daemons", e.daemons, false}, {"slurm", e.cluster, false},
	} {
		if e.check = step.check; ctx.Err() == nil && (e.cfg.HasArchive() || !step.mover) {
			step.run(ctx)
		}
	}
}

// some lists the first few of what may be thousands.
func some(items []string) string {
	const shown = 3
	if len(items) > shown {
		return fmt.Sprintf("%s; and %d more", strings.Join(items[:shown], "; "), len(items)-shown)
	}
	return strings.Join(items, "; ")
}
