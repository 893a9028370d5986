package daemon_test

import (
	"encoding/json"
	"fmt"
	"os"
	"strings"
	"testing"

	ftapb "nlda/proto"
)

type auditLine struct {
	Call, From, Result, Error string
	UID                       uint32
	ByUID                     *uint32 `json:"by_uid"`
	Request                   struct {
		Paths      []string
		PathsCount int `json:"paths_count"`
		Start      struct{ Dest string }
	}
	Outcome struct{ Summary struct{ Files, Bytes int } }
}

func (s *site) auditLog() string {
	s.t.Helper()
	text, err := os.ReadFile(s.config.Serve.AuditLog)
	must(s.t, err)
	return string(text)
}

// lastAudited returns the audit log's last line about a call. The daemon writes it before it sends the call's status.
func (s *site) lastAudited(call string) (last auditLine) {
	s.t.Helper()
	for text := range strings.Lines(s.auditLog()) {
		var line auditLine
		must(s.t, json.Unmarshal([]byte(text), &line))
		if line.Call == call {
			last = line
		}
	}
	return last
}

func TestTheAuditLogSaysWhoDidWhat(t *testing.T) {
	s := newSite(t).start()
	c := s.connect()
	_, err := c.Login(t.Context(), &ftapb.LoginRequest{Credential: "a secret"})
	must(t, err)
	c.put("/file")
	put := s.lastAudited("Transfer")
	if put.From != fmt.Sprint("pid ", os.Getpid()) || int(put.UID) != os.Geteuid() || put.ByUID != nil || put.Request.Start.Dest != "/file" ||
		put.Result != "OK" || put.Outcome.Summary.Files != 1 || put.Outcome.Summary.Bytes != len("the contents") {
		t.Errorf("a put: %+v", put)
	}
	if text := s.auditLog(); s.lastAudited("Login").Result != "OK" || strings.Contains(text, "a secret") || strings.Contains(text, "the contents") {
		t.Errorf("the log must have the login, but no credential or data:\n%s", text)
	}

	names := []string{"/new\nline\xff", "/" + strings.Repeat("x", 5000)}
	for i := range 30 {
		names = append(names, fmt.Sprint("/", i))
	}
	collect(c.Stat(t.Context(), paths(names...)))
	stat := s.lastAudited("Stat")
	if r := stat.Request; stat.Result != "NotFound" || stat.Error == "" || r.PathsCount != 32 || len(r.Paths) != 20 ||
		r.Paths[0] != `/new\nline\xff` || len(r.Paths[1]) != 4096 {
		t.Errorf("a failed call with many names: %+v", stat)
	}
}

func TestTheAuditLogIsRotatedByRenamingIt(t *testing.T) {
	s := newSite(t).start()
	c := s.connect()
	must(t, c.mkdir("/before").err)
	must(t, os.Rename(s.at("audit"), s.at("audit.1")))
	must(t, c.mkdir("/after").err)
	info, err := os.Stat(s.at("audit"))
	must(t, err)
	if text := s.auditLog(); strings.Contains(text, "/before") || !strings.Contains(text, "/after") || info.Mode().Perm() != 0o600 {
		t.Errorf("the new log has the mode %s, and:\n%s", info.Mode(), text)
	}
}
