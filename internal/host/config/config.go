// Package config finds, reads, checks and writes fta.toml. It opens nothing that the file names.
package config

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/pelletier/go-toml/v2"

	"nlda/internal/base/fault"
	"nlda/internal/base/textfile"
	"nlda/stripe"
)

// FileName is the name of a config file in its folder.
const FileName = "fta.toml"

const systemDir = "/etc/fta"

// Config is an archive's settings. After Load, its paths are absolute.
type Config struct {
	File string `toml:"-"` // the file that the config was loaded from

	Keyring             string   `toml:"keyring"`
	KeyringCommand      string   `toml:"keyring_command"`
	KeyringWriteCommand string   `toml:"keyring_write_command"`
	TrashTime           Duration `toml:"trash_time"`
	Catalog             string   `toml:"catalog"`
	Disks               []Disk   `toml:"disks"`
	Ceph                *Ceph    `toml:"ceph"`
	DataShards          int      `toml:"data_shards"`
	ParityShards        int      `toml:"parity_shards"`
	ShardSize           Size     `toml:"shard_size"`
	Memory              Size     `toml:"memory"`
	Codec               string   `toml:"codec"`
	Timeout             Duration `toml:"timeout"`
	SHA256              bool     `toml:"sha256"`
	RepairThreshold     *int     `toml:"repair_threshold"`
	Get                 Get      `toml:"get"`

	Servers     []string `toml:"servers"`
	MungeSocket string   `toml:"munge_socket"`
	Serve       Serve    `toml:"serve"`
	Slurm       Slurm    `toml:"slurm"`
}

// Get has the defaults of a get's options.
type Get struct {
	NoGroup bool `toml:"no_group"`
	NoPerms bool `toml:"no_perms"`
}

// Disk is one local disk.
type Disk struct {
	ID     string   `toml:"id"`
	Path   string   `toml:"path"`
	Host   string   `toml:"host"`
	Weight *float64 `toml:"weight"`
}

// Default returns the values of the settings that a file may leave out.
func Default() *Config {
	return &Config{
		DataShards: 120, ParityShards: 24, ShardSize: 1 << 20, Timeout: Duration{2 * time.Minute}, TrashTime: Duration{7 * day},
		Serve: defaultServe(),
	}
}

// Geometry returns the shape of new stripes.
func (c *Config) Geometry() stripe.Geometry {
	return stripe.Geometry{DataShards: c.DataShards, ParityShards: c.ParityShards, ShardSize: int(c.ShardSize)}
}

// UserDir returns the folder of the user's own config.
func UserDir() (string, error) {
	dir, err := os.UserConfigDir()
	return filepath.Join(dir, "fta"), err
}

// find returns the path of the config to use. In order of preference, that is the given path, FTA_CONFIG, the user's config
// or the system's.
func find(path string) (string, error) {
	if path == "" {
		path = os.Getenv("FTA_CONFIG")
	}
	if path != "" {
		if info, err := os.Stat(path); err == nil && info.IsDir() {
			path = filepath.Join(path, FileName)
		}
		return path, nil
	}
	places := []string{filepath.Join(systemDir, FileName)}
	if dir, err := UserDir(); err == nil {
		places = []string{filepath.Join(dir, FileName), places[0]}
	}
	for _, place := range places {
		if _, err := os.Lstat(place); !errors.Is(err, fs.ErrNotExist) {
			return place, nil
		}
	}
	return "", fault.Errorf(fault.Invalid, "no config at %s: name one with --config or FTA_CONFIG, or make an archive with `fta init`",
		strings.Join(places, " or "))
}

// Load reads a config file, or the one in a folder. With an empty path it looks in the usual places.
func Load(path string) (*Config, error) {
	path, err := find(path)
	if err != nil {
		return nil, err
	}
	c, err := load(path)
	switch {
	case errors.Is(err, fs.ErrPermission):
		return nil, fault.Errorf(fault.Denied, "config %s: %w", path, err)
	case err != nil:
		return nil, fault.Errorf(fault.Invalid, "config %s: %w", path, err)
	}
	return c, nil
}

func load(path string) (*Config, error) {
	text, err := textfile.Read(path)
	if err != nil {
		return nil, err
	}
	c, err := Parse(text)
	if err != nil {
		return nil, err
	}
	// Paths are relative to where the file really is, so that a link to it works.
	if target, err := filepath.EvalSymlinks(path); err == nil {
		path = target
	}
	c.File, err = filepath.Abs(path)
	if err != nil {
		return nil, err
	}
	return c, c.Resolve(filepath.Dir(c.File))
}

// wrongType matches the parser's message for a value of the wrong type, which is in terms of Go.
var wrongType = regexp.MustCompile(`^cannot decode TOML (.+) into .* of type (\S+)$`)

// Parse reads and checks the text of a config file.
func Parse(text []byte) (*Config, error) {
	c := Default()
	var kind struct {
		Ceph *struct{} `toml:"ceph"`
	}
	if toml.Unmarshal(text, &kind) == nil && kind.Ceph != nil {
		c = DefaultOnCeph()
	}
	err := toml.NewDecoder(bytes.NewReader(text)).DisallowUnknownFields().Decode(c)
	if unknown, ok := errors.AsType[*toml.StrictMissingError](err); ok {
		first := unknown.Errors[0]
		line, _ := first.Position()
		return nil, fmt.Errorf("line %d: unknown key %q", line, strings.Join(first.Key(), "."))
	}
	if bad, ok := errors.AsType[*toml.DecodeError](err); ok {
		line, _ := bad.Position()
		message := strings.TrimPrefix(bad.Error(), "toml: ")
		if wrong := wrongType.FindStringSubmatch(message); wrong != nil {
			message = fmt.Sprintf("the value must be of type %s, not %s", strings.TrimPrefix(wrong[2], "config."), wrong[1])
		}
		return nil, fmt.Errorf("line %d: %s", line, message)
	}
	if err != nil {
		// The parser gives no position when one of our types refuses a number. So find the line that gives the same error
		// when it is parsed alone.
		for i, line := range bytes.Split(text, []byte("\n")) {
			if alone := toml.Unmarshal(line, Default()); alone != nil && alone.Error() == err.Error() {
				return nil, fmt.Errorf("line %d: %w", i+1, err)
			}
		}
		return nil, err
	}
	return c, c.Validate()
}

// Validate returns an error if a setting is missing or outside its limits.
func (c *Config) Validate() error {
	if err := c.Serve.validate(); err != nil {
		return err
	}
	switch {
	case slices.Contains(c.Servers, ""):
		return errors.New(`"servers" has an empty address`)
	case len(c.Servers) > 0 && !c.HasArchive():
		return nil
	case c.Keyring == "" && c.KeyringCommand == "":
		return errors.New(`"keyring" is not set`)
	case c.Keyring != "" && c.KeyringCommand+c.KeyringWriteCommand != "":
		return errors.New(`the keyring comes either from "keyring" or from "keyring_command", not both`)
	case c.Ceph != nil && (c.Catalog != "" || len(c.Disks) > 0):
		return errors.New(`an archive is either on Ceph or on local disks: "catalog" and "disks" do not go with [ceph]`)
	case c.Ceph == nil && c.Catalog == "":
		return errors.New(`"catalog" is not set`)
	case c.Ceph == nil && len(c.Disks) == 0:
		return errors.New(`"disks" lists no disk`)
	}
	if err := c.Geometry().Validate(); err != nil {
		return err
	}
	if c.Ceph != nil {
		if err := c.Ceph.validate(c.ParityShards); err != nil {
			return err
		}
	}
	if t := c.RepairThreshold; t != nil && (*t < 1 || *t > c.ParityShards) {
		return fmt.Errorf(`"repair_threshold" is %d: it must be from 1 to %d, the number of parity shards`, *t, c.ParityShards)
	}
	if one := c.Geometry().Full().BufferSize(); c.Memory != 0 && int(c.Memory) < one {
		return fmt.Errorf("a memory of %s cannot hold one stripe: it must be at least %dMiB", c.Memory, one>>20+1)
	}
	ids := map[string]bool{}
	for i, d := range c.Disks {
		switch {
		case d.ID == "" || d.Path == "":
			return fmt.Errorf(`disk number %d in "disks" needs an id and a path`, i+1)
		case ids[d.ID]:
			return fmt.Errorf("disk %s is listed twice", d.ID)
		case d.Weight != nil && (!(*d.Weight >= 0) || math.IsInf(*d.Weight, 0)):
			return fmt.Errorf("disk %s has a weight of %v: it must be 0 or more", d.ID, *d.Weight)
		}
		ids[d.ID] = true
	}
	return nil
}

// Resolve makes the paths absolute, taking relative ones from base and those with ~/ from the home folder.
func (c *Config) Resolve(base string) error {
	paths := []*string{&c.Keyring, &c.Catalog, &c.MungeSocket, &c.Serve.AuditLog}
	for i := range c.Disks {
		paths = append(paths, &c.Disks[i].Path)
	}
	if c.Ceph != nil {
		paths = append(paths, &c.Ceph.Conf, &c.Ceph.Keyring)
	}
	for _, path := range paths {
		if rest, ok := strings.CutPrefix(*path, "~/"); ok {
			home, err := os.UserHomeDir()
			if err != nil {
				return fmt.Errorf("%s: %w", *path, err)
			}
			*path = filepath.Join(home, rest)
		} else if *path != "" && !filepath.IsAbs(*path) {
			*path = filepath.Join(base, *path)
		}
	}
	return nil
}
