package main

import (
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/pelletier/go-toml/v2"
	"github.com/spf13/pflag"

	"nlda/internal/cli/app"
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
	for _, file := range []string{"lib/systemd/system/fta.service", "lib/systemd/system/fta-mount@.service", "share/fta/slurm/burst_buffer.lua"} {
		if text := readText(t, s.at("stage/opt/fta/"+file)); !strings.Contains(text, "/opt/fta/bin/fta") || strings.Contains(text, "/usr/bin") {
			t.Errorf("%s does not name the installed binary:\n%s", file, text)
		}
	}
	if hidden := s.sh("find stage ! -perm -004"); hidden != "" {
		t.Errorf("users cannot read %s", hidden)
	}
	for _, cmd := range app.WithAllBelow(rootCommand(app.New(io.Discard))) {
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
	s = s.with("DEBFULLNAME=Package Test", "DEBEMAIL=test@example.org", "DPKG_DEB_COMPRESSOR_TYPE=gzip", "DPKG_DEB_COMPRESSOR_LEVEL=1")
	s = s.with("deb=" + s.sh(`"$scripts/make-deb" fta dist`))
	if fields := s.sh(`dpkg-deb --field "$deb" Version Depends`); !strings.Contains(fields, "Version: "+version+"\n") || !strings.Contains(fields, "libc6 (>= ") {
		t.Errorf("its fields are:\n%s", fields)
	}
	s.sh(`dpkg-deb --raw-extract "$deb" root; cd root; md5sum --quiet -c DEBIAN/md5sums; test ! -e etc; cd usr/share
		ls bash-completion/completions/fta zsh/vendor-completions/_fta fta/{fta.toml,grafana/dashboard.json,prometheus/rules.yml,slurm/burst_buffer.conf}`)
	s.shows(`zcat root/usr/share/doc/fta/changelog.gz | dpkg-parsechangelog --file - --all --show-field Version`, version)
	s.shows(`zgrep -c '^ -- Package Test <test@example.org>  ' root/usr/share/doc/fta/changelog.gz`, "1")
	notices := s.sh("zcat root/usr/share/doc/fta/third-party-notices.gz")
	for _, want := range []string{"The Go Authors", "The author disclaims copyright", "U.S. Government End Users", "SIL OPEN FONT LICENSE", "google.golang.org/grpc "} {
		if !strings.Contains(notices, want) {
			t.Errorf("the licence notices lack %q", want)
		}
	}

	s.binary = s.at("root/usr/bin/fta")
	s.file("src/a/file", 100_000)
	s.run(0, "init", "archive", "--disks=3", "--data-shards=2", "--parity-shards=1")
	s.run(0, "put", "src", "/")
	s.run(0, "get", "/src", "out")
	treetest.Same(t, s.at("src"), s.at("out/src"))

	t.Run("lintian", func(t *testing.T) {
		if testing.Short() {
			t.Skip("lintian is slow")
		}
		_, err := exec.LookPath("lintian")
		cephtest.Need(t, "the package lintian", err)
		s.t = t
		// The search for misspelt words in the binary is slow, and can give neither an error nor a warning.
		for line := range strings.Lines(s.sh(`lintian --no-cfg --allow-root --fail-on error --dont-check-part binaries/spelling "$deb"`)) {
			// Whether the binary is position-independent is decided when it is built, not when it is packaged.
			if strings.HasPrefix(line, "W: ") && !strings.Contains(line, " hardening-no-pie ") {
				t.Error(line)
			}
		}
	})
}

func TestLicenceNoticesFailIfAModuleHasNone(t *testing.T) {
	t.Parallel()
	s := withScripts(t)
	// This go says that every module is in a folder that has no licence.
	s.sh(`mkdir bin bare && cat >bin/go <<END && chmod +x bin/go
#!/bin/sh
if [ "\$1" = list ]; then echo "example.org/bare v1.0.0 $PWD/bare"; else exec "$(command -v go)" "\$@"; fi
END`)
	s.shows(`! PATH=$PWD/bin:$PATH "$scripts/licence-notices" fta 2>&1 >/dev/null`, "example.org/bare v1.0.0 has no licence file in "+s.at("bare"))
}

func TestManPagesShowArgumentsAndOnlyRealDefaults(t *testing.T) {
	t.Parallel()
	s := shell{t: t, dir: t.TempDir(), binary: "fta"}
	s.run(0, "man", ".")
	plain := strings.NewReplacer(`\fB`, "", `\fI`, "", `\fP`, "", `\-`, "-")
	emptyDefault := regexp.MustCompile(`--[\w-]+(\[=|=(\[|""|0s?$|$))|\(default (\[.*|""|0|0s|false|)\)`)
	pages := map[string]string{}
	for _, cmd := range app.WithAllBelow(rootCommand(app.New(io.Discard))) {
		if cmd.Hidden {
			continue
		}
		page := plain.Replace(readText(t, s.at(strings.ReplaceAll(cmd.CommandPath(), " ", "-")+".1")))
		pages[cmd.CommandPath()] = page
		for line := range strings.SplitSeq(page, "\n") {
			if emptyDefault.MatchString(line) {
				t.Errorf("the page of %s has %q", cmd.CommandPath(), line)
			}
		}
		cmd.InheritedFlags() // adds them to cmd.Flags
		cmd.Flags().VisitAll(func(flag *pflag.Flag) {
			if entries := regexp.MustCompile(`\.TP\n(-., )?--`+flag.Name+`[ \n]`).FindAllString(page, -1); len(entries) != 1 && !flag.Hidden {
				t.Errorf("the page of %s lists --%s %d times", cmd.CommandPath(), flag.Name, len(entries))
			}
		})
	}
	for command, wants := range map[string][]string{
		"fta get":         {"fta get SRC... DEST [flags]\n", "\n--exclude GLOB\n", "\n-n, --dry-run\n", "(default 30s)\n", "lustre.* and"},
		"fta sim rebuild": {"(default 1024)\n", "(default at-once,after-replacement)\n"},
	} {
		for _, want := range wants {
			if !strings.Contains(pages[command], want) {
				t.Errorf("the page of %s lacks %q:\n%s", command, want, pages[command])
			}
		}
	}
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
	for _, section := range []reflect.Type{reflect.TypeFor[config.Config](), reflect.TypeFor[config.Get](), reflect.TypeFor[config.Ceph](), reflect.TypeFor[config.Serve](), reflect.TypeFor[config.Slurm]()} {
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
	want.Ceph.WriteWindow = 0 // which depends on the host
	if !reflect.DeepEqual(got, want) {
		t.Errorf("it gives the defaults as\n%+v %+v, want\n%+v %+v", got, got.Ceph, want, want.Ceph)
	}
}
