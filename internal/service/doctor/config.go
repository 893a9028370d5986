package doctor

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"golang.org/x/sys/unix"

	"nlda/gpu"
	"nlda/internal/host/config"
	"nlda/internal/host/posix"
	"nlda/internal/service/monitor"
	"nlda/internal/service/wire"
)

func (c *checker) config(context.Context) {
	cfg := c.cfg
	switch {
	case cfg.File == "":
		c.ok("none, and none is needed, since the daemons are named")
	case !cfg.HasArchive():
		c.ok("%s: a client of daemons", cfg.File)
	default:
		c.ok("%s: RS(%d,%d), shards of %s", cfg.File, cfg.DataShards, cfg.ParityShards, cfg.ShardSize)
	}
	for _, address := range slices.Concat(cfg.Servers, cfg.Serve.Listen) {
		if _, _, err := wire.ParseAddress(address); err != nil {
			c.fail(err.Error(), `mend "servers" or "listen"`)
		}
	}
	if info, err := os.Stat(cfg.File); err == nil && info.Mode()&0o002 != 0 {
		c.warn("anyone can change it, and so choose what fta connects to and runs", "run `chmod o-w "+cfg.File+"`")
	}
	if cfg.HasArchive() {
		c.moverConfig()
	}
	if cfg.HasArchive() && len(cfg.Serve.Listen) > 0 {
		c.daemonConfig()
	}
}

func (c *checker) codec() gpu.Mode { return cmp.Or(gpu.Mode(c.cfg.Codec), gpu.Auto) }

func (c *checker) moverConfig() {
	cfg := c.cfg
	if err := c.codec().Validate(); err != nil {
		c.fail(err.Error(), `mend "codec"`)
	}
	var host unix.Sysinfo_t
	if unix.Sysinfo(&host) == nil && uint64(cfg.StripeMemory()) > host.Totalram*uint64(host.Unit) {
		c.fail(fmt.Sprintf("stripes may take %s, which is more memory than the host has", config.Size(cfg.StripeMemory())), `lower "memory", or "shard_size"`)
	}
	scratch := cmp.Or(os.Getenv("TMPDIR"), "/var/tmp")
	if err := unix.Access(scratch, unix.W_OK); err != nil {
		c.warn(fmt.Sprintf("long lists of files cannot spill to %s: %v", scratch, err), "set TMPDIR to a local folder that can be written")
	}
	if name := cfg.Serve.AdminGroup; name != "" {
		if _, err := posix.GroupID(name); err != nil {
			c.fail(err.Error(), `make the group, or mend "admin_group"`)
		}
	}
	if name := cfg.Slurm.User; name != "" {
		if _, err := posix.UserID(name); err != nil {
			c.fail(err.Error(), `set "user" in [slurm] to the SlurmUser`)
		}
	}
	if address := cfg.Serve.MetricsListen; address != "" {
		if err := monitor.CheckAddress(address); err != nil {
			c.fail(err.Error(), `mend "metrics_listen"`)
		}
	}
	if path := cfg.Serve.AuditLog; path != "" {
		err := unix.Access(path, unix.W_OK)
		if errors.Is(err, fs.ErrNotExist) {
			err = unix.Access(filepath.Dir(path), unix.W_OK)
		}
		if err != nil {
			c.fail(fmt.Sprintf("the audit log %s cannot be written: %v", path, err), `make its folder, or mend "audit_log"`)
		}
	}
}

func (c *checker) daemonConfig() {
	s := c.cfg.Serve
	for _, task := range []struct {
		every       config.Duration
		name, usual string
	}{{s.RepairEvery, "repair", "10m"}, {s.ScrubEvery, "scrub", "14d"}, {s.GCEvery, "gc", "1d"}} {
		if task.every.Duration == 0 {
			c.warn("this daemon never runs "+task.name, fmt.Sprintf("set %s_every = %q in [serve], unless something else runs `fta admin %[1]s`", task.name, task.usual))
		}
	}
}
