package config

import (
	"errors"
	"fmt"
	"time"
)

// Serve is the settings of a daemon.
type Serve struct {
	Listen     []string `toml:"listen"`
	Name       string   `toml:"name"`
	AdminGroup string   `toml:"admin_group"`
	AuditLog   string   `toml:"audit_log"`
	BWLimit    Size     `toml:"bwlimit"`

	MaxTransfers int `toml:"max_transfers"`
	MaxUserCalls int `toml:"max_user_calls"`
	Workers      int `toml:"workers"`
	MaxJobs      int `toml:"max_jobs"`
	MaxUserJobs  int `toml:"max_user_jobs"`
	FileCalls    int `toml:"file_calls"`

	Lease     Duration `toml:"lease"`
	DrainTime Duration `toml:"drain_time"`
	StallTime Duration `toml:"stall_time"`

	// These set the intervals of the scheduled tasks. A task that has no interval is not run.
	RepairEvery Duration `toml:"repair_every"`
	ScrubEvery  Duration `toml:"scrub_every"`
	GCEvery     Duration `toml:"gc_every"`
	// InventoryEvery has a default if GCEvery is set. See InventoryInterval.
	InventoryEvery Duration `toml:"inventory_every"`
	UpkeepLimit    Size     `toml:"upkeep_bwlimit"`

	MetricsListen string   `toml:"metrics_listen"`
	SweepEvery    Duration `toml:"sweep_every"`
}

// InventoryInterval returns the interval of the inventory of the disks. Where gc is scheduled, the inventory is too, since it deletes the
// garbage that gc cannot know of.
func (s Serve) InventoryInterval() time.Duration {
	if s.InventoryEvery.Duration == 0 && s.GCEvery.Duration != 0 {
		return max(30*24*time.Hour, s.GCEvery.Duration)
	}
	return s.InventoryEvery.Duration
}

// Slurm holds the settings for submitting transfers to Slurm.
type Slurm struct {
	Partition string   `toml:"partition"`
	Args      []string `toml:"sbatch_args"`
	// User is Slurm's own account, its SlurmUser, which may act for any other user.
	User string `toml:"user"`
}

func defaultServe() Serve {
	return Serve{
		MaxTransfers: 8, MaxUserCalls: 128, Workers: 4, MaxJobs: 1000, MaxUserJobs: 100, FileCalls: 512,
		Lease: Duration{20 * time.Second}, DrainTime: Duration{30 * time.Second}, StallTime: Duration{2 * time.Minute},
		SweepEvery: Duration{5 * time.Minute},
	}
}

func (s Serve) validate() error {
	for _, limit := range []struct {
		key   string
		value int
	}{
		{"max_transfers", s.MaxTransfers}, {"max_user_calls", s.MaxUserCalls}, {"workers", s.Workers}, {"max_jobs", s.MaxJobs}, {"max_user_jobs", s.MaxUserJobs},
		{"file_calls", s.FileCalls},
	} {
		if limit.value < 1 || limit.value > 100_000 {
			return fmt.Errorf(`"%s" is %d: it must be from 1 to 100,000`, limit.key, limit.value)
		}
	}
	if s.Lease.Duration < 100*time.Millisecond {
		return errors.New(`"lease" must be at least 100ms`)
	}
	return nil
}

// HasArchive reports whether the config describes an archive, rather than only the daemons that serve one.
func (c *Config) HasArchive() bool {
	return c.Keyring+c.KeyringCommand+c.KeyringWriteCommand+c.Catalog != "" || c.Ceph != nil || len(c.Disks) > 0
}
