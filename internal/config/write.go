package config

import (
	"fmt"
	"strings"
)

// Text returns a commented config file with c's stores and geometry.
func (c *Config) Text() []byte {
	text := fmt.Appendf(nil, `# Settings of an NLDA archive. Paths are relative to this file.
keyring = %s
catalog = %s

# The shape of new stripes. Each stripe records its own, so this can change at any time.
data_shards = %d
parity_shards = %d
shard_size = "%s"

# Store each file's SHA-256, as with put --sha256.
# sha256 = true

# Memory for stripes in flight. The default is two stripes; more helps on a large mover.
# memory = "1GiB"

# The longest wait for the catalog.
# timeout = "2m"

# A disk can also have a host, if it fails together with others, and a weight, its share of new shards.
disks = [
`, quote(c.Keyring), quote(c.Catalog), c.DataShards, c.ParityShards, c.ShardSize)
	for _, d := range c.Disks {
		text = fmt.Appendf(text, "  { id = %s, path = %s },\n", quote(d.ID), quote(d.Path))
	}
	return append(text, "]\n"...)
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
