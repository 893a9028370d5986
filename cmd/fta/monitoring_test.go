package main

import (
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"nlda/internal/cli/exit"
	"nlda/internal/cli/jsonout"
	"nlda/internal/dev/gputest"
)

func (s shell) statusNow() (status jsonout.Status) {
	s.t.Helper()
	must(s.t, json.Unmarshal([]byte(s.run(0, "status", "--json")), &status))
	return status
}

// agrees waits until Prometheus has what `fta status` says. It asks for plain sums, which a second daemon must not double.
func (p prometheusServer) agrees() jsonout.Status {
	p.t.Helper()
	s := p.statusNow()
	want := map[string]int64{
		"files": s.Files, "directories": s.Directories, "logical_bytes": s.LogicalBytes, "stored_bytes": s.StoredBytes, "stripes": s.Stripes,
		"unfinished_stripes": s.UnfinishedStripes, "unreadable_stripes": s.UnreadableStripes, "due_stripes": s.DueStripes,
		"margin_shards": int64(s.Margin), "parity_shards": int64(s.ParityShards), "repair_threshold_shards": int64(s.RepairThreshold),
		`survivable_losses{unit="disk"}`: int64(s.DiskLosses), `survivable_losses{unit="host"}`: int64(s.HostLosses),
		`survivable_losses{unit="domain"}`: int64(s.DomainLosses), "scrub_timestamp_seconds": max(s.Scrubbed.Unix(), 0), "sweep_outdated": 0,
		`disks{state="up"}`: 0, `disks{state="down"}`: 0, `disks{state="lost"}`: 0,
	}
	for defects := range s.ParityShards + 1 {
		want[fmt.Sprintf(`stripes{defects="%d"}`, defects)] = s.Defects[defects]
	}
	for _, d := range s.Disks {
		want[fmt.Sprintf("disks{state=%q}", d.State)]++
	}
	sums := map[string]int64{}
	for series, value := range want {
		sums["sum(fta_archive_"+series+")"] = value
	}
	p.await(sums)
	return s
}

func (d monitored) shows(s shell, texts ...string) {
	s.t.Helper()
	s.eventually(fmt.Sprintf("the page showed %q", texts), func() bool {
		page := d.get("/")
		if strings.Contains(page, "secret") || regexp.MustCompile(`<script|@import|url\(|src=|//`).MatchString(page) {
			s.t.Fatalf("the page has a user's file name or an outside asset:\n%s", page)
		}
		return !slices.ContainsFunc(texts, func(text string) bool { return !strings.Contains(page, text) })
	})
}

func TestMonitoringWithPrometheus(t *testing.T) {
	needPrometheus(t)
	sim := gputest.Install(t)
	sim.Reset(1)
	s := newSite(t)
	s.run(0, "init", "archive", "--disks=8", "--data-shards=4", "--parity-shards=4", "--shard-size=16K")
	s.configure("[serve]\nsweep_every = \"200ms\"\n")
	a, b := s.serveMetrics("a", "--codec=cpu"), s.serveMetrics("b", "--codec=cpu")
	p, viaA, viaB := s.prometheus(a, b), s.with("FTA_SERVER="+a.unix), s.with("FTA_SERVER="+b.unix)

	const size = 300_000 + 1000
	s.file("secret/secret-large", size-1000)
	s.file("secret/secret-small", 1000)
	viaA.run(0, "put", "--dry-run", "secret", "/")
	viaA.run(0, "put", "secret", "/")
	viaA.run(0, "put", "secret", "/")
	s.set("trash_time", "8d") // so the daemons open the archive anew, and must count on
	viaB.run(0, "job", "wait", viaB.id("put", "--detach", "secret", "/job"))
	viaB.run(0, "get", "/secret", "out")
	viaB.run(0, "job", "wait", viaB.id("get", "--detach", "/secret", "out-job"))
	viaA.run(0, "admin", "scrub")
	healthy, shards := p.agrees(), int64(0)
	for _, d := range healthy.Disks {
		shards += d.Shards
	}
	p.await(map[string]int64{
		`sum(fta_moved_bytes_total{direction="put"})`: 2 * size, `sum(fta_moved_files_total{direction="put", result="done"})`: 4,
		`sum(fta_moved_bytes_total{direction="get"})`: 2 * size, `sum(fta_moved_files_total{direction="get", result="done"})`: 4,
		`sum(fta_moved_files_total{result!="done"})`: 2, `sum(fta_shard_bytes_total{operation="write"})`: healthy.StoredBytes,
		`sum(fta_shard_duration_seconds_count{operation="write"})`: shards, "sum(fta_shard_errors_total)": 0,
		`sum(fta_jobs_ended_total{state="done"})`: 2, "sum(fta_archive_jobs)": 0, "sum(fta_archive_daemons)": 2, "sum(fta_stores_reachable)": 2,
		`sum(fta_requests_total{call="Scrub", result="OK"})`: 1, "count(sum by (stage) (fta_stage_busy_seconds_total) > 0)": 8,
		`count(ALERTS{alertstate="firing"}) or vector(0)`: 0, "count(fta_archive_free_bytes < fta_archive_capacity_bytes)": 1,
	})
	b.shows(s, "4 of 4", "8 up", "2 daemons")

	s.loseShards(1)
	viaB.run(0, "admin", "scrub")
	viaB.run(0, "get", "/secret", "healing")
	viaB.run(0, "admin", "repair", "--all")
	p.await(map[string]int64{
		"sum(fta_repaired_shards_total)": healthy.Disks[0].Shards, `count(sum by (trigger) (fta_repairs_total{trigger=~"read|defects", result="done"}) > 0)`: 2,
		`sum(fta_shard_errors_total{operation="checksum", cause="missing"})`: healthy.Disks[0].Shards,
	})

	s.run(0, "admin", "disk", "lost", "--yes", "0", "1", "2")
	must(t, os.Rename(s.at("archive/disks/003"), s.at("unmounted")))
	if degraded := p.agrees(); degraded.Margin != 0 || degraded.Defects[3] == 0 {
		t.Fatalf("the disks were not lost: %+v", degraded)
	}
	p.await(map[string]int64{`ALERTS{alertname="FTAMarginLow", alertstate="firing"}`: 1, `ALERTS{alertname="FTADisksDown", alertstate="pending"}`: 1})
	a.shows(s, "<h1>critical", "0 of 4", "4 up, 1 down, 3 lost", "1 disk is down", "due for repair")

	reporter, other := a, b
	if strings.Contains(b.get("/metrics"), "fta_archive_daemons") {
		reporter, other = b, a
	}
	reporter.drain()
	p.await(map[string]int64{fmt.Sprintf("fta_archive_daemons{instance=%q}", other.port): 1})
	p.agrees()
	other.drain()

	// A third daemon has a GPU, which does some stripes and then fails.
	must(t, os.Rename(s.at("unmounted"), s.at("archive/disks/003")))
	c := s.serve("c", "--codec=gpu", "--metrics-listen="+other.port)
	viaC := s.with("FTA_SERVER=" + c.unix)
	viaC.run(0, "put", "secret/secret-small", "/by-gpu")
	sim.FailCall.Store(sim.Calls.Load() + 1)
	viaC.run(0, "put", "secret/secret-small", "/by-cpu")
	p.await(map[string]int64{
		"fta_gpu_stripes_total": 1, "fta_gpu_fallbacks_total": 1, `fta_gpus{state="failed"}`: 1, "count(fta_gpu_info)": 1,
		`ALERTS{alertname="FTAGPUFallback", alertstate="firing"}`: 1,
	})
	viaC.run(0, "admin", "gc")
	p.await(map[string]int64{"count(fta_archive_snapshot_timestamp_seconds > 0)": 1})
	p.agrees()
	p.checkQueries(healthy.Archive)
	checkExposition(t, other.get("/metrics"))
}

// selector finds what a rule reads. A name that a parenthesis follows is a function's.
var selector = regexp.MustCompile(`\b(\w+_\w+\(?|up\b)(\{[^}]*\})?`)

// checkQueries has each query of the dashboard give an answer, and each selector of the rules find a series.
func (p prometheusServer) checkQueries(archive string) {
	var dashboard struct {
		Panels     []struct{ Targets []struct{ Expr string } }
		Templating struct {
			List []struct{ Type, Query string }
		}
	}
	must(p.t, json.Unmarshal([]byte(readText(p.t, deploy+"grafana/dashboard.json")), &dashboard))
	var queries []string
	for _, panel := range dashboard.Panels {
		for _, target := range panel.Targets {
			queries = append(queries, target.Expr)
		}
	}
	for _, variable := range dashboard.Templating.List {
		if variable.Type == "query" { // the two sides differ only if the label is there
			queries = append(queries, regexp.MustCompile(`^label_values\((.*), (\w+)\)$`).ReplaceAllString(variable.Query, `count by ($2) ($1) unless count($1)`))
		}
	}
	inDashboard := len(queries)
	for _, group := range askPrometheus[struct {
		Groups []struct {
			Rules []struct{ Name, Query, Health, LastError string }
		}
	}](p, "rules").Groups {
		for _, rule := range group.Rules {
			if rule.Health != "ok" {
				p.t.Errorf("%s is %s: %s", rule.Name, rule.Health, rule.LastError)
			}
			queries = append(queries, slices.DeleteFunc(selector.FindAllString(rule.Query, -1), func(s string) bool { return strings.HasSuffix(s, "(") })...)
		}
	}
	if inDashboard == 0 || len(queries) == inDashboard {
		p.t.Fatalf("%d queries, %d of them in the dashboard", len(queries), inDashboard)
	}
	fill := strings.NewReplacer("$archive", archive, "$instance", ".*", "$__rate_interval", "5m")
	for _, query := range queries {
		// Only Ceph has silent groups, so TestMaintenance looks for that series.
		if len(p.query(fill.Replace(query), "")) == 0 && query != "fta_archive_silent_group_info" {
			p.t.Errorf("there is no answer to %s", query)
		}
	}
}

func checkExposition(t *testing.T, text string) {
	lint := exec.CommandContext(t.Context(), "promtool", "check", "metrics")
	lint.Stdin = strings.NewReader(text)
	if out, err := lint.CombinedOutput(); err != nil || len(out) > 0 {
		t.Errorf("promtool check metrics: %v\n%s", err, out)
	}
	if strings.Contains(text, "secret") {
		t.Error("the metrics name a user's file")
	}
	manual := readText(t, "../../docs/monitoring.md")
	for _, match := range regexp.MustCompile(`(?m)^# TYPE (fta_\w+)`).FindAllStringSubmatch(text, -1) {
		if !strings.Contains(manual, "`"+match[1]+"`") {
			t.Errorf("%s is not in the manual", match[1])
		}
	}
}

func TestEachAlertHasATestAndARunbookEntry(t *testing.T) {
	t.Parallel()
	needPrometheus(t)
	files, err := filepath.Glob(deploy + "prometheus/*_test.yml")
	must(t, err)
	for _, args := range [][]string{{"check", "config", deploy + "prometheus/prometheus.yml"}, append([]string{"test", "rules"}, files...)} {
		if out, err := exec.CommandContext(t.Context(), "promtool", args...).CombinedOutput(); err != nil {
			t.Errorf("promtool %q: %v\n%s", args, err, out)
		}
	}
	var tests string
	for _, file := range files {
		tests += readText(t, file)
	}
	manual := readText(t, "../../docs/monitoring.md")
	for _, match := range regexp.MustCompile(`alert: (\w+)`).FindAllStringSubmatch(readText(t, deploy+"prometheus/rules.yml"), -1) {
		name := match[1]
		if !strings.Contains(tests, name+", exp_alerts: []") || !strings.Contains(tests, name+"\n        exp_alerts:\n") {
			t.Errorf("%s lacks a test in which it fires, or one in which it does not", name)
		}
		if !strings.Contains(manual, "| `"+name+"` |") {
			t.Errorf("%s is not in the runbook", name)
		}
	}
}

func TestMonitoringSweepsWhenDisksChangeAndOutlivesItsReporter(t *testing.T) {
	t.Parallel()
	s := newLocalSite(t, "sweep_every = \"1d\"\nlease = \"1s\"")
	s.file("secret", 100_000) // enough for a shard on each disk
	s.run(0, "put", "secret", "/")
	a := s.serveMetrics("a")
	has := func(d monitored, pattern string) {
		t.Helper()
		s.eventually("the metrics had "+pattern, func() bool { return regexp.MustCompile(`(?m)^` + pattern + `$`).MatchString(d.get("/metrics")) })
	}
	has(a, `fta_archive_files\S* 1`)
	s.run(0, "put", "secret", "/more")

	b := s.serveMetrics("b")
	a.signal(syscall.SIGKILL)
	has(b, `fta_archive_files\S* 1`) // from the first daemon's sweep, which is not a day old
	s.run(0, "admin", "disk", "lost", "--yes", "0", "1")
	has(b, `fta_archive_files\S* 2`)
	b.shows(s, "<h1>critical", "too few sound shards")

	for _, request := range []struct {
		method, path string
		code         int
	}{{http.MethodPost, "/", http.StatusMethodNotAllowed}, {http.MethodGet, "/debug/pprof/", http.StatusNotFound}} {
		if code, _ := fetch(t, request.method, b.port+request.path); code != request.code {
			t.Errorf("%+v gives %d", request, code)
		}
	}
	for address, code := range map[string]int{"9770": exit.Usage, "unix:/x": exit.Usage, "127.0.0.1:99999": exit.Usage, b.port: exit.Failed} {
		if out := s.run(code, "serve", "--listen=unix:"+s.at("c.sock"), "--metrics-listen="+address); !strings.Contains(out, address) {
			t.Errorf("%s is not named: %s", address, out)
		}
	}
	b.drain()
}
