package main

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"nlda/internal/dev/cephtest"
	"nlda/internal/dev/treetest"
)

const deploy = "../../deploy/"

func needPrometheus(t *testing.T) {
	for _, program := range []string{"prometheus", "promtool"} {
		_, err := exec.LookPath(program)
		cephtest.Need(t, "the package prometheus", err)
	}
}

func readText(t *testing.T, path string) string {
	t.Helper()
	text, err := os.ReadFile(path)
	must(t, err)
	return string(text)
}

func fetch(t *testing.T, method, address string) (code int, body string) {
	t.Helper()
	request, err := http.NewRequestWithContext(t.Context(), method, "http://"+address, nil)
	must(t, err)
	reply, err := (&http.Client{Transport: &http.Transport{DisableKeepAlives: true}, Timeout: patience}).Do(request)
	must(t, err)
	text, err := io.ReadAll(reply.Body)
	must(t, cmp.Or(err, reply.Body.Close()))
	return reply.StatusCode, string(text)
}

// monitored is a daemon with a metrics port.
type monitored struct {
	*running
	port string
}

func (s shell) serveMetrics(name string, args ...string) monitored {
	d := s.serve(name, append(args, "--metrics-listen=127.0.0.1:0")...)
	return monitored{d, regexp.MustCompile(`"serving metrics","address":"([^"]+)"`).FindStringSubmatch(d.said())[1]}
}

func (d monitored) get(path string) string {
	d.t.Helper()
	code, body := fetch(d.t, http.MethodGet, d.port+path)
	if code != http.StatusOK {
		d.t.Fatalf("%s: %d %s", path, code, body)
	}
	return body
}

type prometheusServer struct {
	shell
	address string
}

// prometheus runs with the shipped config and rules, but for the targets and the pace.
func (s shell) prometheus(daemons ...monitored) prometheusServer {
	var targets []string
	for _, d := range daemons {
		targets = append(targets, strconv.Quote(d.port))
	}
	config := regexp.MustCompile(`targets: .*`).ReplaceAllString(readText(s.t, deploy+"prometheus/prometheus.yml"), "targets: ["+strings.Join(targets, ", ")+"]")
	config = regexp.MustCompile(`_interval: .*`).ReplaceAllString(config, "_interval: 500ms")
	treetest.Write(s.t, s.at("prometheus/prometheus.yml"), []byte(config))
	treetest.Write(s.t, s.at("prometheus/rules.yml"), []byte(readText(s.t, deploy+"prometheus/rules.yml")))

	cmd := exec.CommandContext(s.t.Context(), "prometheus", "--config.file=prometheus.yml", "--storage.tsdb.path=data", "--web.listen-address=127.0.0.1:0")
	cmd.Dir = s.at("prometheus")
	log, err := os.Create(filepath.Join(cmd.Dir, "log"))
	must(s.t, err)
	cmd.Stderr = log
	must(s.t, cmp.Or(cmd.Start(), log.Close()))
	s.t.Cleanup(func() { _ = cmd.Wait() }) // it has been killed with the test's context
	s.eventually("Prometheus was ready", func() bool {
		said := readText(s.t, log.Name())
		if strings.Contains(said, "level=error") {
			s.t.Fatal(said)
		}
		return strings.Contains(said, "Server is ready") && strings.Contains(said, "Listening on")
	})
	return prometheusServer{s, regexp.MustCompile(`"Listening on" address=(\S+)`).FindStringSubmatch(readText(s.t, log.Name()))[1]}
}

func askPrometheus[Data any](p prometheusServer, path string) Data {
	p.t.Helper()
	code, body := fetch(p.t, http.MethodGet, p.address+"/api/v1/"+path)
	if code != http.StatusOK {
		p.t.Fatalf("%s: %s", path, body)
	}
	var reply struct{ Data Data }
	must(p.t, json.Unmarshal([]byte(body), &reply))
	return reply.Data
}

// query returns each series' value by that of one of its labels.
func (p prometheusServer) query(expr, label string) map[string]float64 {
	p.t.Helper()
	values := map[string]float64{}
	for _, series := range askPrometheus[struct {
		Result []struct {
			Metric map[string]string
			Value  [2]json.RawMessage
		}
	}](p, "query?query="+url.QueryEscape(expr)).Result {
		value, err := strconv.ParseFloat(strings.Trim(string(series.Value[1]), `"`), 64)
		must(p.t, err)
		values[series.Metric[label]] = value
	}
	return values
}

// await waits until all queries have one answer each, and the right one.
func (p prometheusServer) await(want map[string]int64) {
	p.t.Helper()
	for began := time.Now(); ; time.Sleep(100 * time.Millisecond) {
		var wrong []string
		for expr, value := range want {
			if got := p.query(expr, "instance"); len(got) != 1 || slices.Collect(maps.Values(got))[0] != float64(value) {
				wrong = append(wrong, fmt.Sprintf("%s is %v, want %d", expr, got, value))
			}
		}
		if len(wrong) == 0 {
			return
		} else if time.Since(began) > patience {
			p.t.Fatal(strings.Join(wrong, "\n"))
		}
	}
}
