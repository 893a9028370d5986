package main

import (
	"cmp"
	"net/http"
	"os"
	"os/exec"
	"regexp"
	"strconv"
	"strings"
	"syscall"

	"nlda/internal/dev/cephtest"
)

// mounted is a running `fta mount`.
type mounted struct {
	*running
	dir string
}

func (s shell) needs(programs ...string) {
	for _, program := range programs {
		_, err := exec.LookPath(program)
		cephtest.Need(s.t, program, err)
	}
}

// mount mounts on a new directory, for as long as the test lasts at most.
func (s shell) mount(name string, args ...string) mounted {
	s.t.Helper()
	_, err := os.Stat("/dev/fuse")
	cephtest.Need(s.t, "FUSE", err)
	s.sh("mkdir -p " + name + " || true") // which fails on a dead mount
	m := mounted{&running{t: s.t, log: s.at(name + ".log")}, s.at(name)}
	m.Cmd = s.command(append([]string{"mount", "--metrics-listen=127.0.0.1:0", name}, args...)...)
	log, err := os.Create(m.log)
	must(s.t, err)
	m.Stderr = log
	must(s.t, cmp.Or(m.Start(), log.Close()))
	s.t.Cleanup(func() {
		_, _ = m.Wait(), syscall.Unmount(m.dir, syscall.MNT_DETACH) // the test may have done both
		if said := m.said(); strings.Contains(said, "DATA RACE") || strings.Contains(said, "panic") || s.t.Failed() {
			s.t.Errorf("the log of %s:\n%s", name, said[max(0, len(said)-6000):])
		}
	})
	s.eventually(name+" was mounted", func() bool {
		if strings.Contains("\n"+m.said(), "\nfta: ") {
			s.t.Fatal(m.said())
		}
		return strings.Contains(m.said(), `"msg":"mounted"`)
	})
	return m
}

func (m mounted) scrape() string {
	port := regexp.MustCompile(`"serving metrics","address":"([^"]+)"`).FindStringSubmatch(m.said())[1]
	_, body := fetch(m.t, http.MethodGet, port+"/metrics")
	return body
}

// metric returns the sum of the series whose name and labels match a pattern.
func (m mounted) metric(pattern string) (sum float64) {
	found := regexp.MustCompile(`(?m)^`+pattern+`\S* (\S+)$`).FindAllStringSubmatch(m.scrape(), -1)
	if len(found) == 0 {
		m.t.Fatalf("no metric matches %s", pattern)
	}
	for _, series := range found {
		value, err := strconv.ParseFloat(series[1], 64)
		must(m.t, err)
		sum += value
	}
	return sum
}

// fails runs a line of shell that must fail, and say something.
func (s shell) fails(line, saying string) {
	s.t.Helper()
	if said := s.with("LC_ALL=C").sh("if { " + line + "; } 2>&1; then echo it has succeeded; fi"); !strings.Contains(said, saying) || strings.HasSuffix(said, "succeeded") {
		s.t.Errorf("`%s` does not fail with %q: %s", line, saying, said)
	}
}

func isMounted(dir string) bool {
	table, _ := os.ReadFile("/proc/self/mounts")
	return strings.Contains(string(table), " "+dir+" ")
}
