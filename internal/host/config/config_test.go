package config

import (
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"nlda/internal/dev/treetest"
)

const minimal = "keyring = 'k'\ncatalog = 'c'\ndisks = [{ id = '0', path = 'd' }]\n"

const onCeph = "keyring = 'k'\n[ceph]\nconf = 'c'\nshard_pool = 's'\ncatalog_pool = 'p'\n"

func TestCephConfig(t *testing.T) {
	c, err := Parse([]byte(onCeph))
	if err != nil || c.ShardSize != 4<<20 || c.Ceph.User != "admin" || c.Ceph.MaxMissing(24) != 12 || c.Ceph.HedgeAfter.Duration == 0 {
		t.Fatalf("got %+v, %v", c, err)
	}
	c.Ceph.Keyring, c.Ceph.Namespace, c.ShardSize = "cephx", "n", 1<<20
	if got, err := Parse(c.Text()); err != nil || !reflect.DeepEqual(got, c) {
		t.Errorf("it reads back as %+v, %v", got, err)
	}
}

func TestWrittenConfigReadsBack(t *testing.T) {
	c := Default()
	c.Keyring, c.Catalog, c.ShardSize, c.Disks = "k", "a \"b\\\a\u00e9", 100_000, []Disk{{ID: "000", Path: "/mnt/\n"}}
	if got, err := Parse(c.Text()); err != nil || !reflect.DeepEqual(got, c) {
		t.Errorf("got %+v, %v", got, err)
	}
}

func TestLoad(t *testing.T) {
	dir := t.TempDir()
	text := "\ufeff\r\n" + strings.ReplaceAll(minimal+"sha256 = true\nmemory = 1073741824\ntimeout = '5s'\n", "\n", "\r\n\r\n")
	var wide []byte
	for _, r := range text {
		wide = append(wide, byte(r), byte(r>>8))
	}
	t.Setenv("FTA_CONFIG", "")
	t.Setenv("XDG_CONFIG_HOME", filepath.Join(dir, "home"))
	treetest.Must(t, os.MkdirAll(filepath.Join(dir, "home/fta"), 0o755))
	treetest.Must(t, os.Symlink("../../real/fta.toml", filepath.Join(dir, "home/fta/fta.toml")))
	for _, data := range [][]byte{[]byte(text), wide} {
		treetest.Write(t, filepath.Join(dir, "real/fta.toml"), data)
		for _, path := range []string{"", filepath.Join(dir, "real")} {
			c, err := Load(path)
			if err != nil || c.Disks[0].Path != filepath.Join(dir, "real/d") || !c.SHA256 || c.StripeMemory() != 1<<30 || c.Timeout.Duration != 5*time.Second {
				t.Errorf("Load(%q) = %+v, %v", path, c, err)
			}
		}
	}
	t.Setenv("FTA_CONFIG", filepath.Join(dir, "typo"))
	if _, err := Load(""); err == nil || !strings.Contains(err.Error(), "typo: no such file") {
		t.Errorf("a wrong FTA_CONFIG must not fall back on another archive: %v", err)
	}
}

func TestErrorsNameTheCause(t *testing.T) {
	for text, want := range map[string]string{
		minimal + "\nshard_sise = 1":                                    `line 5: unknown key "shard_sise"`,
		minimal + "[tape]\npool = 'x'":                                  `line 4: unknown key "tape"`,
		minimal + "[ceph]":                                              "either on Ceph or on local disks",
		onCeph + "pool = 'x'":                                           `line 6: unknown key "ceph.pool"`,
		onCeph + "max_missing_shards = 24":                              "from 0 to 23",
		strings.Replace(onCeph, "'p'", "'s'", 1):                        "a pool each",
		strings.Replace(onCeph, "conf", "#", 1):                         `"conf" is not set`,
		minimal + "sha256 = 'maybe'":                                    "line 4: the value must be of type bool, not string",
		minimal + "sha256 = yes":                                        "line 4: ",
		minimal + "keyring = 'again'":                                   "line 4: ",
		minimal + "memory = 'lots'":                                     `line 4: "lots" is not a size`,
		minimal + "timeout = 30":                                        `line 4: "30" is not a length of time`,
		minimal + "memory = '100MiB'":                                   "at least 145MiB",
		minimal + "data_shards = 250":                                   "the limit is 256",
		"catalog = 'c'":                                                 `"keyring" is not set`,
		strings.Replace(minimal, "path", "pth", 1):                      `line 3: unknown key`,
		strings.Replace(minimal, "}", ", weight = nan }", 1):            "weight of NaN",
		strings.Replace(minimal, "}", "}, { id = '0', path = 'e' }", 1): "listed twice",
	} {
		if _, err := Parse([]byte(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: want %q, got %v", text, want, err)
		}
	}
}

func TestAddingDisksKeepsTheRest(t *testing.T) {
	for _, text := range []string{
		minimal + "# a note [1]\n",
		"keyring = 'k'\ncatalog = 'c'\ndisks = [\r\n  { id = '0', path = 'a]' }, # a note [1]\r\n]\r\nsha256 = true",
		"keyring = 'k'\ncatalog = 'c'\n[[disks]] # a note [1]\nid = '0'\npath = 'd'",
	} {
		edited, err := WithDisks([]byte(text), []Disk{{ID: "1", Path: "e", Host: "h", Weight: new(2.0)}})
		treetest.Must(t, err)
		if c, err := Parse(edited); err != nil || len(c.Disks) != 2 || *c.Disks[1].Weight != 2 || !strings.Contains(string(edited), "# a note [1]") {
			t.Errorf("%v\n%s", err, edited)
		}
	}
}

func TestDuration(t *testing.T) {
	for text, want := range map[string]time.Duration{
		"90s": 90 * time.Second, "1m": time.Minute, "7d": 7 * day, "1.5d": 36 * time.Hour, "2w": 14 * day, "6mo": 180 * day, "1.5y": 1095 * day / 2,
		"d": 0, "1h2d": 0, "0d": 0, "999999d": 0, "mo": 0, "1M": 0, "-1w": 0, "1y1mo": 0, "300y": 0,
	} {
		var got Duration
		if err := got.Set(text); (err != nil) != (want == 0) || err == nil && got.Duration != want {
			t.Errorf("%q = %s, %v", text, got, err)
		}
	}
}

func TestSize(t *testing.T) {
	for text, want := range map[string]Size{
		"4096": 4096, "9007199254740993": 9007199254740993, "64k": 65536, "1M": 1 << 20, "1 MiB": 1 << 20, "1MB": 1e6, "1.5GiB": 3 << 29,
		"": -1, "-1": -1, "1,5MiB": -1, "1.5": -1, "9223372036854775808": -1, "5 bananas": -1,
	} {
		got := Size(-1)
		if err := got.Set(text); got != want || (err != nil) != (want < 0) {
			t.Errorf("%q = %d, %v", text, got, err)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add([]byte(minimal + "shard_size = '4MiB'"))
	f.Fuzz(func(t *testing.T, text []byte) {
		if c, err := Parse(text); err == nil && c.Geometry().Full().Validate() != nil {
			t.Errorf("an unusable geometry is taken: %+v", c)
		}
	})
}
