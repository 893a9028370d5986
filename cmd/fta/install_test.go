package main

import (
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/pelletier/go-toml/v2"

	"nlda/internal/dev/cephtest"
	"nlda/internal/dev/treetest"
	"nlda/internal/host/config"
	"nlda/internal/service/daemon"
	"nlda/lazyrepair"
)

// withScripts returns a shell that has the project's scripts, and the binary for them, in variables.
func withScripts(t *testing.T) shell {
	scripts, err := filepath.Abs("../../scripts")
	must(t, err)
	binary, err := exec.LookPath("fta")
	must(t, err)
	s := shell{t: t, dir: treetest.TempDir(t), binary: binary}.with("scripts=" + scripts)
	s.sh(`cp -L "$fta" fta`) // the test binary is fta only under that name
	return s
}

func TestInstallUnderAPrefix(t *testing.T) {
	t.Parallel()
	s := withScripts(t)
	s.sh(`umask 077; DESTDIR=stage PREFIX=/opt/fta/ "$scripts/install" fta`)
	for _, file := range []string{"lib/systemd/system/fta.service", "share/fta/slurm/burst_buffer.lua"} {
		if text := readText(t, s.at("stage/opt/fta/"+file)); !strings.Contains(text, "/opt/fta/bin/fta") || strings.Contains(text, "/usr/bin") {
			t.Errorf("%s does not name the installed binary:\n%s", file, text)
		}
	}
	if hidden := s.sh("find stage ! -perm -004"); hidden != "" {
		t.Errorf("users cannot read %s", hidden)
	}
	for _, cmd := range withAllBelow(new(app).rootCommand()) {
		if _, err := os.Stat(s.at("stage/opt/fta/share/man/man1/" + strings.ReplaceAll(cmd.CommandPath(), " ", "-") + ".1.gz")); (err != nil) != cmd.Hidden {
			t.Errorf("the man page of %s: %v", cmd.CommandPath(), err)
		}
	}
	if page := s.sh("zcat stage/opt/fta/share/man/man1/fta.1.gz"); !strings.Contains(page, "\n   3  some files failed") {
		t.Errorf("the exit codes have run together:\n%s", page)
	}
	if out := s.sh(`! DESTDIR=bad PREFIX=relative "$scripts/install" fta 2>&1`); !strings.Contains(out, "PREFIX must be") {
		t.Errorf("a relative prefix: %s", out)
	}
}

func TestInstallFromThePackage(t *testing.T) {
	t.Parallel()
	_, err := exec.LookPath("dpkg-shlibdeps")
	cephtest.Need(t, "the package dpkg-dev", err)
	s := withScripts(t)
	s = s.with("deb=" + s.sh(`DPKG_DEB_COMPRESSOR_TYPE=none "$scripts/make-deb" fta dist`))
	if fields := s.sh(`dpkg-deb --field "$deb" Version Depends`); !strings.Contains(fields, "Version: "+version+"\n") || !strings.Contains(fields, "libc6 (>= ") {
		t.Errorf("its fields are:\n%s", fields)
	}
	s.sh(`dpkg-deb --raw-extract "$deb" root; cd root; md5sum --quiet -c DEBIAN/md5sums; test ! -e etc; cd usr/share
		ls bash-completion/completions/fta zsh/vendor-completions/_fta fta/{fta.toml,grafana/dashboard.json,prometheus/rules.yml,slurm/burst_buffer.conf}`)

	s.binary = s.at("root/usr/bin/fta")
	s.file("src/a/file", 100_000)
	s.run(0, "init", "archive", "--disks=3", "--data-shards=2", "--parity-shards=1")
	s.run(0, "put", "src", "/")
	s.run(0, "get", "/src", "out")
	treetest.Same(t, s.at("src"), s.at("out/src"))
}

func TestInstalledUnitOutlastsADrain(t *testing.T) {
	seconds := regexp.MustCompile(`(?m)^TimeoutStopSec=(\d+)$`).FindStringSubmatch(readText(t, deploy+"systemd/fta.service"))[1]
	timeout, err := time.ParseDuration(seconds + "s")
	if longest := config.Default().Serve.DrainTime.Duration + daemon.CommitTime + 5*time.Second; err != nil || timeout <= longest {
		t.Errorf("systemd waits %s for what may take %s: %v", timeout, longest, err)
	}
}

func TestInstalledConfigHasEveryKeyAndTheTrueDefaults(t *testing.T) {
	setting := regexp.MustCompile(`(?m)^#([a-z\[])`)
	var all, defaults string
	for paragraph := range strings.SplitSeq(readText(t, deploy+"fta.toml"), "\n\n") {
		paragraph = setting.ReplaceAllString(paragraph, "$1") + "\n"
		if all += paragraph; !strings.Contains(paragraph, "xample") {
			defaults += paragraph
		} else if strings.HasPrefix(paragraph, "[") {
			defaults += paragraph[:strings.Index(paragraph, "\n")+1]
		}
	}
	must(t, toml.NewDecoder(strings.NewReader(all)).DisallowUnknownFields().Decode(new(config.Config)))
	for _, section := range []reflect.Type{reflect.TypeFor[config.Config](), reflect.TypeFor[config.Ceph](), reflect.TypeFor[config.Serve](), reflect.TypeFor[config.Slurm]()} {
		for field := range section.Fields() {
			if key := field.Tag.Get("toml"); key != "-" && !strings.Contains(all, "\n"+key+" = ") && !strings.Contains(all, "["+key+"]") {
				t.Errorf("%s is missing", key)
			}
		}
	}
	got, want := new(config.Config), config.Default()
	must(t, toml.Unmarshal([]byte(defaults), got))
	want.Ceph, want.Codec, want.RepairThreshold = config.DefaultOnCeph().Ceph, "auto", new(lazyrepair.Policy{}.ThresholdFor(want.ParityShards))
	want.Ceph.User, want.Ceph.MaxMissingShards = "", new(want.Ceph.MaxMissing(want.ParityShards))
	if !reflect.DeepEqual(got, want) {
		t.Errorf("it gives the defaults as\n%+v %+v, want\n%+v %+v", got, got.Ceph, want, want.Ceph)
	}
}
