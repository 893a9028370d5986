package doctor

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"time"

	"nlda/internal/service/slurm"
)

// cluster checks Slurm, and submits nothing.
func (c *checker) cluster(ctx context.Context) {
	site := c.slurm
	if site.Partition == "" && site.Args == nil && site.User == "" {
		c.skip("no [slurm] section is known")
		return
	}
	if _, err := exec.LookPath("sbatch"); err != nil {
		c.warn("sbatch is not on the PATH, so --slurm cannot be used on this host", "install Slurm's client, or load its module")
		return
	}
	args := []string{"--test-only", "--wrap=true"}
	if site.Partition != "" {
		args = append(args, "--partition="+site.Partition)
	}
	if _, err := askSlurm(ctx, "sbatch", append(args, site.Args...)...); err != nil {
		c.fail(err.Error(), "see what `scontrol ping` says, and mend \"partition\" or \"sbatch_args\" in [slurm]")
		return
	}
	c.ok("it would take a transfer in %s", cmp.Or(site.Partition, "its default partition"))
	if site.Partition != "" && len(c.cfg.Serve.Listen) > 0 {
		c.node(ctx)
	}
	if site.User != "" {
		c.burstBuffer(ctx)
	}
}

func (c *checker) node(ctx context.Context) {
	host, _ := os.Hostname() // a host without a name matches no node
	host, _, _ = strings.Cut(host, ".")
	name := cmp.Or(c.cfg.Serve.Name, host)
	if nodes, err := askSlurm(ctx, "sinfo", "--noheader", "--Node", "--format=%N", "--partition="+c.slurm.Partition); err != nil {
		c.warn(err.Error(), "see what `sinfo` says")
	} else if !slices.Contains(strings.Fields(nodes), name) {
		c.warn(fmt.Sprintf("the partition %s has no node %s, so its jobs do not use this daemon", c.slurm.Partition, name),
			`add the node to the partition, or set "name" in [serve] to its name in Slurm`)
	}
}

var (
	slurmUser = regexp.MustCompile(`(?m)^SlurmUser\s*= (\S+)\((\d+)\)`)
	luaPlugin = regexp.MustCompile(`(?m)^BurstBufferType\s*= burst_buffer/lua`)
)

func (c *checker) burstBuffer(ctx context.Context) {
	settings, err := askSlurm(ctx, "scontrol", "show", "config")
	if err != nil {
		c.warn(err.Error(), "see what `scontrol show config` says")
		return
	}
	if user := slurmUser.FindStringSubmatch(settings); user != nil && !slices.Contains(user[1:], c.slurm.User) {
		c.fail(fmt.Sprintf("%s may act for any user, but the SlurmUser is %s", c.slurm.User, user[1]), fmt.Sprintf("set user = %q in [slurm]", user[1]))
	}
	if !luaPlugin.MatchString(settings) {
		c.warn("#BB_LUA lines have no effect", "set BurstBufferType=burst_buffer/lua, and put burst_buffer.lua and burst_buffer.conf beside slurm.conf")
	}
}

func askSlurm(ctx context.Context, program string, args ...string) (string, error) {
	ctx, cancel := context.WithTimeout(ctx, answerTimeout)
	defer cancel()
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Env, cmd.WaitDelay = slurm.SbatchEnv(), time.Second
	out, err := cmd.CombinedOutput()
	if err != nil && ctx.Err() != nil {
		return "", fmt.Errorf("%s had no answer within %s", program, answerTimeout)
	} else if err != nil {
		return "", fmt.Errorf("%s failed: %s", program, cmp.Or(strings.Join(strings.Fields(string(out)), " "), err.Error()))
	}
	return string(out), nil
}
