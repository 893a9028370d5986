package config

import (
	"bytes"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strings"
)

// Text returns a commented config file with c's stores and geometry.
func (c *Config) Text() []byte {
	text := fmt.Appendf(nil, `# Settings of an NLDA archive. Paths are relative to this file.
keyring = %s

# The shape of new stripes. Each stripe records its own, so this can change at any time.
data_shards = %d
parity_shards = %d
shard_size = "%s"

# Store each file's SHA-256, as with put --sha256.
# sha256 = true

# The number of defects at which `+"`fta admin repair`"+` takes up a stripe. The default is three quarters of the parity.
# repair_threshold = %d

# How long what is removed or overwritten stays in the trash.
# trash_time = "7d"

# Memory for stripes in flight. The default grows with the cores, from two stripes to 4GiB.
# memory = "1GiB"

# The longest wait for the catalog.
# timeout = "2m"

`, quote(c.Keyring), c.DataShards, c.ParityShards, c.ShardSize, (3*c.ParityShards+3)/4)
	if c.Ceph != nil {
		return c.Ceph.appendText(text, c.ParityShards)
	}
	text = fmt.Appendf(text, `catalog = %s

# A disk can also have a host, if it fails together with others, and a weight, its share of new shards.
disks = [
`, quote(c.Catalog))
	for _, d := range c.Disks {
		text = fmt.Appendf(text, "  { %s },\n", strings.Join(d.settings(), ", "))
	}
	return append(text, "]\n"...)
}

func (d Disk) settings() []string {
	all := []string{"id = " + quote(d.ID), "path = " + quote(d.Path)}
	if d.Host != "" {
		all = append(all, "host = "+quote(d.Host))
	}
	if d.Weight != nil {
		all = append(all, fmt.Sprint("weight = ", *d.Weight))
	}
	return all
}

// WithDisks returns the text of a config file with more disks, and all else in it as it was.
func WithDisks(text []byte, disks []Disk) ([]byte, error) {
	want, err := Parse(text)
	if err != nil {
		return nil, err
	}
	want.Disks = append(want.Disks, disks...)
	if err := want.Validate(); err != nil {
		return nil, err
	}
	var inline, tables []byte
	for _, d := range disks {
		inline = fmt.Appendf(inline, "  { %s },\n", strings.Join(d.settings(), ", "))
		tables = fmt.Appendf(tables, "\n[[disks]]\n%s\n", strings.Join(d.settings(), "\n"))
	}
	// Writing the parsed config back would lose its comments. So try inserting the disks at each likely place in the text,
	// and keep the first result that parses to the wanted config.
	right := func(edited []byte) bool {
		got, err := Parse(edited)
		return err == nil && reflect.DeepEqual(got, want)
	}
	if edited := slices.Concat(text, tables); right(edited) {
		return edited, nil
	}
	for at := bytes.LastIndexByte(text, ']'); at >= 0; at = bytes.LastIndexByte(text[:at], ']') {
		for _, separator := range []string{"", ",\n"} {
			if edited := slices.Concat(text[:at], []byte(separator), inline, text[at:]); right(edited) {
				return edited, nil
			}
		}
	}
	return nil, errors.New(`the end of "disks" was not found`)
}

func (c *Ceph) appendText(text []byte, parity int) []byte {
	text = fmt.Appendf(text, "[ceph]\nconf = %s\nuser = %s\n", quote(c.Conf), quote(c.User))
	if c.Keyring != "" {
		text = fmt.Appendf(text, "keyring = %s\n", quote(c.Keyring))
	}
	return fmt.Appendf(text, `shard_pool = %s
catalog_pool = %s
namespace = %s

# The type of CRUSH bucket over which a stripe's shards are spread evenly, such as host or rack.
failure_domain = %s

# How many shards a new stripe may lack when too few OSDs are up to take one each.
# max_missing_shards = %d

# When a read turns to parity for a slow OSD, and when any OSD is given up on.
# hedge_after = "%s"
# shard_timeout = "%s"
`, quote(c.ShardPool), quote(c.CatalogPool), quote(c.Namespace), quote(c.FailureDomain), c.MaxMissing(parity), c.HedgeAfter, c.ShardTimeout)
}

// quote writes a TOML basic string, whose escapes differ from Go's.
func quote(s string) string {
	var b strings.Builder
	for _, r := range s {
		if r < ' ' || r == '"' || r == '\\' || r == 0x7f {
			fmt.Fprintf(&b, `\u%04X`, r)
		} else {
			b.WriteRune(r)
		}
	}
	return `"` + b.String() + `"`
}
