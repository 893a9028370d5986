// Package doctor checks whether a host is fit to be what its config describes, a mover or a client, and says what to fix. It does
// not check the health of stored data, which status, scrub and the metrics report.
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

// checker is the state of one run.
type checker struct {
	cfg    *config.Config
	report func(Finding)
	check  string
	paths  []string
	// slurm is the config's Slurm settings or, if it has none, those of a daemon.
	slurm config.Slurm
}

func (c *checker) ok(format string, args ...any) {
	c.report(Finding{c.check, OK, fmt.Sprintf(format, args...), ""})
}

func (c *checker) skip(why string)         { c.report(Finding{c.check, Skipped, why, ""}) }
func (c *checker) warn(detail, fix string) { c.report(Finding{c.check, Warning, detail, fix}) }
func (c *checker) fail(detail, fix string) { c.report(Finding{c.check, Failed, detail, fix}) }

// Run reports each finding as it is made, until ctx ends. load returns the config that other commands would use. Each
// daemon is asked whether it can reach the local paths.
func Run(ctx context.Context, load func() (*config.Config, error), paths []string, report func(Finding)) {
	c := &checker{check: "config", paths: paths, report: func(f Finding) {
		if ctx.Err() == nil { // after an interruption, checks fail for that reason alone
			report(f)
		}
	}}
	var err error
	if c.cfg, err = load(); err != nil {
		c.fail(err.Error(), `mend the file or its permissions; on a login node, servers = ["HOST:PORT"] is all that it needs`)
		return
	}
	c.slurm = c.cfg.Slurm
	for _, step := range []struct {
		check string
		run   func(context.Context)
		mover bool
	}{
		{"config", c.config, false}, {"keyring", c.archive, true}, {"cpu", c.cpu, true}, {"gpu", c.gpu, true},
		{"munge", c.munge, false}, {"daemons", c.daemons, false}, {"paths", c.reach, false}, {"slurm", c.cluster, false},
	} {
		c.check = step.check
		if ctx.Err() == nil && (c.cfg.HasArchive() || !step.mover) {
			step.run(ctx)
		}
	}
}

// firstFew joins the first few items of a list that may have thousands.
func firstFew(items []string) string {
	const shown = 3
	if len(items) > shown {
		return fmt.Sprintf("%s; and %d more", strings.Join(items[:shown], "; "), len(items)-shown)
	}
	return strings.Join(items, "; ")
}
