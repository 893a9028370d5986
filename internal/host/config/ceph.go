package config

import (
	"errors"
	"fmt"
	"strings"
	"time"
)

// Ceph is the settings of an archive on RADOS.
type Ceph struct {
	Conf        string `toml:"conf"`
	User        string `toml:"user"`
	Keyring     string `toml:"keyring"` // the cephx keyring, not the archive's
	ShardPool   string `toml:"shard_pool"`
	CatalogPool string `toml:"catalog_pool"`
	Namespace   string `toml:"namespace"`

	FailureDomain    string   `toml:"failure_domain"`
	MaxMissingShards *int     `toml:"max_missing_shards"`
	HedgeAfter       Duration `toml:"hedge_after"`
	ShardTimeout     Duration `toml:"shard_timeout"`
	WriteWindow      Size     `toml:"write_window"`
}

// DefaultOnCeph is Default for an archive on RADOS.
func DefaultOnCeph() *Config {
	c := Default()
	c.ShardSize = 4 << 20
	c.Ceph = &Ceph{
		User: "admin", FailureDomain: "host", WriteWindow: defaultWriteWindow(),
		HedgeAfter: Duration{500 * time.Millisecond}, ShardTimeout: Duration{30 * time.Second},
	}
	return c
}

// MaxMissing returns how many shards a new stripe may lack, given its number of parity shards.
func (c *Ceph) MaxMissing(parity int) int {
	if c.MaxMissingShards != nil {
		return *c.MaxMissingShards
	}
	return parity / 2
}

func (c *Ceph) validate(parity int) error {
	for _, setting := range []struct{ key, value string }{
		{"conf", c.Conf}, {"user", c.User}, {"shard_pool", c.ShardPool}, {"catalog_pool", c.CatalogPool}, {"failure_domain", c.FailureDomain},
	} {
		if setting.value == "" {
			return fmt.Errorf("%q is not set in [ceph]", setting.key)
		}
	}
	switch missing := c.MaxMissing(parity); {
	case strings.ContainsFunc(c.Conf+c.User+c.Keyring+c.ShardPool+c.CatalogPool+c.Namespace, func(r rune) bool { return r < ' ' }):
		return errors.New("a name or path in [ceph] has a control character")
	case c.ShardPool == c.CatalogPool:
		return errors.New("the shards and the catalog need a pool each: one without replicas, and one with")
	case strings.Contains(c.Namespace, "."):
		return fmt.Errorf("the namespace %q has a dot, which is kept for an archive's second namespace", c.Namespace)
	case missing < 0 || missing >= parity:
		return fmt.Errorf(`"max_missing_shards" is %d: it must be from 0 to %d, below the number of parity shards`, missing, parity-1)
	case c.WriteWindow <= 0:
		return errors.New(`"write_window" must be above zero`)
	}
	return nil
}
