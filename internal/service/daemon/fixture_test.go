package daemon_test

import (
	"bytes"
	"context"
	"errors"
	"io"
	"io/fs"
	"log/slog"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"sync"
	"testing"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"

	"nlda/fta"
	"nlda/internal/dev/cephtest"
	"nlda/internal/dev/treetest"
	"nlda/internal/host/config"
	"nlda/internal/host/posix"
	"nlda/internal/service/daemon"
	"nlda/internal/service/wire"
	ftapb "nlda/proto"
	"nlda/stripe"
)

func TestMain(m *testing.M) {
	fta.RunAgent()
	treetest.Main(m)
}

var must = treetest.Must

// site is a small archive, and a daemon that runs in the test's own process.
type site struct {
	t      *testing.T
	dir    string
	config *config.Config
	log    logBuffer
	// drain tells the daemon to stop, and wait returns what Run has returned.
	drain func()
	wait  func() error
}

type logBuffer struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (b *logBuffer) Write(line []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.Write(line)
}

func (b *logBuffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.String()
}

// newSite makes the archive. The test may change the config before it calls start.
func newSite(t *testing.T) *site {
	dir, err := os.MkdirTemp("", "fta-") //nolint:usetesting // short, for the socket
	must(t, err)
	t.Cleanup(func() { must(t, os.RemoveAll(dir)) })
	must(t, os.Chmod(dir, 0o755))
	geometry := stripe.Geometry{DataShards: 2, ParityShards: 1, ShardSize: 64 << 10}
	created, err := fta.Init(t.Context(), fta.InitOptions{Dir: filepath.Join(dir, "archive"), Disks: 3, Geometry: geometry})
	must(t, err)
	s := &site{t: t, dir: dir}
	s.config, err = config.Load(created.Config)
	must(t, err)
	s.config.Codec, s.config.MungeSocket = "cpu", s.at("no-munged")
	s.config.Serve.Listen, s.config.Serve.AuditLog = []string{"unix:" + s.at("sock")}, s.at("audit")
	return s
}

func (s *site) at(name string) string { return filepath.Join(s.dir, name) }

// run runs the daemon until ctx ends.
func (s *site) run(ctx context.Context) error {
	return daemon.Run(ctx, s.config, slog.New(slog.NewTextHandler(&s.log, nil)))
}

func (s *site) start() *site {
	s.t.Helper()
	ctx, drain := context.WithCancel(s.t.Context())
	ended := make(chan error, 1)
	go func() { ended <- s.run(ctx) }()
	s.drain, s.wait = drain, sync.OnceValue(func() error { return <-ended })
	s.t.Cleanup(func() { must(s.t, s.wait()) })
	s.eventually("the daemon listened", func() bool { return len(ended) > 0 || strings.Contains(s.log.String(), "msg=listening") })
	return s
}

// eventually waits for something that is bound to happen. Its deadline only turns a hang into a failure.
func (s *site) eventually(what string, happened func() bool) {
	s.t.Helper()
	for began := time.Now(); !happened(); time.Sleep(10 * time.Millisecond) {
		if time.Since(began) > time.Minute {
			s.t.Fatalf("it never happened that %s; the log:\n%s", what, &s.log)
		}
	}
}

// awaitMetric waits until the metrics port has a series with a value. Both are given as regular expressions.
func (s *site) awaitMetric(series, value string) {
	s.t.Helper()
	address := regexp.MustCompile(`"serving metrics" address=(\S+)`).FindStringSubmatch(s.log.String())[1]
	line := regexp.MustCompile("(?m)^" + series + " " + value + "$")
	web := http.Client{Transport: &http.Transport{DisableKeepAlives: true}}
	s.eventually(series+" was "+value, func() bool {
		response, err := web.Get("http://" + address + "/metrics")
		must(s.t, err)
		text, err := io.ReadAll(response.Body)
		must(s.t, errors.Join(err, response.Body.Close()))
		return line.Match(text)
	})
}

// connection is a client that uses the gRPC API directly.
type connection struct {
	ftapb.ArchiveClient
	*grpc.ClientConn
	t *testing.T
}

// connect connects as the user who runs the test, and so the daemon.
func (s *site) connect() connection {
	s.t.Helper()
	raw, err := new(net.Dialer).DialContext(s.t.Context(), "unix", s.at("sock"))
	must(s.t, err)
	return s.over(raw)
}

// connectAs connects from a thread that has a user's ids. Raw system calls change only that thread, and since it stays
// locked, it ends with its goroutine.
func (s *site) connectAs(user posix.User) connection {
	s.t.Helper()
	if os.Geteuid() != 0 {
		cephtest.Need(s.t, "root", fs.ErrPermission)
	}
	var raw net.Conn
	ended := make(chan error)
	var dial func()
	dial = func() {
		runtime.LockOSThread()
		if unix.Gettid() == os.Getpid() { // the main thread cannot end, so keep it busy while another does this
			defer runtime.UnlockOSThread()
			var other sync.WaitGroup
			other.Go(dial)
			other.Wait()
			return
		}
		_, _, groupsErr := unix.RawSyscall(unix.SYS_SETGROUPS, uintptr(len(user.Groups)), uintptr(unsafe.Pointer(unsafe.SliceData(user.Groups))), 0)
		_, _, gidErr := unix.RawSyscall(unix.SYS_SETGID, uintptr(user.GID), 0, 0)
		_, _, uidErr := unix.RawSyscall(unix.SYS_SETUID, uintptr(user.UID), 0, 0)
		var err error = max(groupsErr, gidErr, uidErr)
		if errors.Is(err, unix.Errno(0)) {
			raw, err = net.DialUnix("unix", nil, &net.UnixAddr{Name: s.at("sock")})
		}
		ended <- err
	}
	go dial()
	must(s.t, <-ended)
	return s.over(raw)
}

func (s *site) over(raw net.Conn) connection {
	conn, err := grpc.NewClient("passthrough:///fta", grpc.WithTransportCredentials(insecure.NewCredentials()),
		grpc.WithContextDialer(func(context.Context, string) (net.Conn, error) { return raw, nil }))
	must(s.t, err)
	conn.Connect()
	s.t.Cleanup(func() { must(s.t, conn.Close()) })
	return connection{ftapb.NewArchiveClient(conn), conn, s.t}
}

type reports interface {
	Recv() (*ftapb.Report, error)
}

// answer is all that a call has sent.
type answer struct {
	begun bool
	items []*ftapb.Item
	err   error // the call's status
}

// collect reads a call to its end.
func collect(stream reports, err error) (a answer) {
	for err == nil {
		var report *ftapb.Report
		report, err = stream.Recv()
		a.begun, a.items = a.begun || err == nil, append(a.items, report.GetItems()...)
	}
	if !errors.Is(err, io.EOF) {
		a.err = err
	}
	return a
}

// summary returns the summary that must be the call's last item.
func (a answer) summary() *ftapb.Summary {
	if len(a.items) == 0 {
		return nil
	}
	return a.items[len(a.items)-1].GetSummary()
}

func paths(names ...string) *ftapb.PathsRequest {
	return &ftapb.PathsRequest{Paths: wire.FromNames(names)}
}

func (c connection) mkdir(names ...string) answer {
	return collect(c.Mkdir(c.t.Context(), paths(names...)))
}

func (c connection) stat(name string) answer { return collect(c.Stat(c.t.Context(), paths(name))) }

// upload is a put from a pipe. It runs, and so holds its slot, until the test ends it.
type upload struct {
	ftapb.Archive_TransferClient
	t *testing.T
}

func (c connection) upload(dest string) upload {
	c.t.Helper()
	stream, err := c.Transfer(c.t.Context())
	must(c.t, err)
	start := wire.FromTransfer(fta.Transfer{Dest: dest, Put: &fta.PutOptions{Selection: fta.Selection{AsName: true}}})
	start.GetPut().Piped = true
	u := upload{stream, c.t}
	u.send(&ftapb.TransferRequest{Part: &ftapb.TransferRequest_Start{Start: start}})
	return u
}

func (u upload) send(m *ftapb.TransferRequest) {
	u.t.Helper()
	if err := u.Send(m); !errors.Is(err, io.EOF) { // after which Recv has the call's status
		must(u.t, err)
	}
}

// begin waits until the daemon has begun the put, sends it some data, and returns the call's id.
func (u upload) begin() uint64 {
	u.t.Helper()
	first, err := u.Recv()
	must(u.t, err)
	u.send(&ftapb.TransferRequest{Part: &ftapb.TransferRequest_Data{Data: []byte("the contents")}})
	return first.GetCall()
}

func (u upload) finish() answer {
	u.t.Helper()
	u.send(&ftapb.TransferRequest{Part: &ftapb.TransferRequest_End{End: new(ftapb.TransferEnd)}})
	return collect(u, nil)
}

// put stores a small file.
func (c connection) put(dest string) {
	c.t.Helper()
	u := c.upload(dest)
	u.begin()
	must(c.t, u.finish().err)
}
