package daemon_test

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/status"

	"nlda/fta"
	"nlda/internal/base/fault"
	"nlda/internal/host/config"
	"nlda/internal/host/posix"
	"nlda/internal/service/wire"
	ftapb "nlda/proto"
)

const queuedTransfers = `fta_queue_length\{.*queue="transfers"\}`

func TestAUsersCallsAreLimitedOverAllConnections(t *testing.T) {
	s := newSite(t)
	s.config.Serve.MaxUserCalls = 2
	s.start()
	first, second, third := s.connect().upload("/1"), s.connect().upload("/2"), s.connect()
	first.begin()
	second.begin()
	if a := third.stat("/"); a.begun || status.Code(a.err) != codes.ResourceExhausted || !errors.Is(wire.Failure(a.err), fault.Unavailable) {
		t.Errorf("a call past the limit: %+v", a)
	}
	must(t, first.finish().err)
	must(t, third.stat("/1").err)
	must(t, second.finish().err)
}

func TestTransfersQueueAndOtherCallsPassThem(t *testing.T) {
	s := newSite(t)
	s.config.Serve.MaxTransfers, s.config.Serve.MetricsListen = 1, "127.0.0.1:0"
	c := s.start().connect()
	running := c.upload("/1")
	running.begin()
	queued := c.upload("/2")
	s.awaitMetric(queuedTransfers, "1")
	must(t, c.mkdir("/dir").err)
	must(t, running.finish().err)
	queued.begin()
	must(t, queued.finish().err)
}

func TestSlowCallsLockNoOtherUserOut(t *testing.T) {
	s := newSite(t)
	s.config.Serve.MaxTransfers = 1 // so there are two slots of each other kind
	c := s.start().connect()
	other := s.connectAs(posix.User{UID: 4001, GID: 4001})
	c.put("/file")
	for range 2 {
		scrub, err := c.Scrub(t.Context(), &ftapb.ScrubRequest{BytesPerSecond: 1})
		must(t, err)
		_, err = scrub.Recv()
		must(t, err)
	}
	ended := make(chan error, 4)
	for range cap(ended) { // jobs whose lists of names never come
		start := wire.FromTransfer(fta.Transfer{Dest: s.at("recalled"), Get: new(fta.GetOptions)})
		start.Listed, start.Submit = true, wire.FromSubmitOptions(fta.SubmitOptions{Held: true})
		stream, err := c.Transfer(t.Context())
		must(t, err)
		must(t, stream.Send(&ftapb.TransferRequest{Part: &ftapb.TransferRequest_Start{Start: start}}))
		_, err = stream.Recv()
		must(t, err)
		go func() { ended <- collect(stream, nil).err }()
	}
	must(t, other.stat("/").err)
	if err := wire.Failure(<-ended); !errors.Is(err, fault.Unavailable) || !strings.Contains(err.Error(), "slow commands") {
		t.Errorf("the call that made way: %v", err)
	}
}

func TestDaemonsJoinAnUnfinishedScrubUnasked(t *testing.T) {
	first := newSite(t)
	first.config.Serve.ScrubEvery.Duration, first.config.Serve.UpkeepLimit = time.Hour, 1
	a, err := fta.Open(t.Context(), first.config.File)
	must(t, err)
	defer a.Close()
	for i := range 24 { // a stripe each, and so at least two units
		must(t, a.Mkdir(t.Context(), fmt.Sprint("/", i)))
	}
	second := &site{t: t, dir: first.dir, config: new(*first.config)}
	second.config.Serve.Name, second.config.Serve.Listen = "second", []string{"unix:" + first.at("sock2")}
	second.config.Serve.ScrubEvery.Duration, second.config.Serve.UpkeepLimit = time.Second, 0
	second.config.Serve.MetricsListen = "127.0.0.1:0"

	// The first daemon leads, and is too slow to check any stripe. So the second can do all but one unit.
	first.start()
	first.eventually("the first daemon began a pass", func() bool {
		ctx, stop := context.WithTimeout(t.Context(), 100*time.Millisecond)
		defer stop()
		summary, _ := a.HelpScrub(ctx, fta.ScrubOptions{Rate: 1})
		return !summary.Resumed.IsZero()
	})
	second.start().awaitMetric(`fta_shard_duration_seconds_count\{.*operation="checksum"\}`, `[1-9].*`)
	first.drain()
	second.eventually("the second daemon helped, and then ended the pass", func() bool {
		_, after, helped := strings.Cut(second.log.String(), "upkeep helped")
		return helped && strings.Contains(after, "upkeep done")
	})
}

func TestTheMetricsSayHowGCAndItsSnapshotHaveGone(t *testing.T) {
	s := newSite(t)
	s.config.Serve.MetricsListen, s.config.Serve.SweepEvery.Duration = "127.0.0.1:0", 50*time.Millisecond
	c := s.start().connect()
	c.put("/file")
	const snapshot, recently = `fta_archive_snapshot_timestamp_seconds\{.*\}`, `[1-9].*`
	s.awaitMetric(snapshot, "0")
	must(t, collect(c.Collect(t.Context(), new(ftapb.CollectRequest))).err)
	s.awaitMetric(snapshot, recently)
	s.awaitMetric(`fta_archive_task_failed\{.*task="gc"\}`, "0")

	must(t, os.Rename(s.at("archive/disks"), s.at("unmounted")))
	s.eventually("a gc failed", func() bool { return collect(c.Collect(t.Context(), new(ftapb.CollectRequest))).err != nil })
	s.awaitMetric(`fta_archive_task_failed\{.*task="gc"\}`, "1")
	s.awaitMetric(`fta_archive_task_success_timestamp_seconds\{.*task="gc"\}`, recently)
}

func TestDrainingRefusesNewCallsAndLetsRunningOnesEnd(t *testing.T) {
	s := newSite(t)
	s.config.Serve.MaxTransfers, s.config.Serve.MetricsListen, s.config.Serve.DrainTime.Duration = 1, "127.0.0.1:0", time.Hour
	c := s.start().connect()
	running := c.upload("/running")
	running.begin()
	queued := c.upload("/queued")
	s.awaitMetric(queuedTransfers, "1")

	s.drain()
	_, loginErr := s.connect().Login(t.Context(), new(ftapb.LoginRequest))
	for name, a := range map[string]answer{"a queued call": collect(queued, nil), "a new call": c.stat("/"), "a login": {err: loginErr}} {
		if a.begun || status.Code(a.err) != codes.Unavailable || !errors.Is(wire.Failure(a.err), wire.ErrDraining) {
			t.Errorf("%s: %+v", name, a)
		}
	}
	s.eventually("the health check failed", func() bool {
		reply, err := grpc_health_v1.NewHealthClient(c.ClientConn).Check(t.Context(), new(grpc_health_v1.HealthCheckRequest))
		must(t, err)
		return reply.GetStatus() == grpc_health_v1.HealthCheckResponse_NOT_SERVING
	})
	s.awaitMetric(`fta_open_calls\{.*\}`, "1")

	if a := running.finish(); a.err != nil || a.summary().GetFiles() != 1 {
		t.Errorf("the running call: %+v", a)
	}
	must(t, s.wait())
	if _, err := os.Lstat(s.at("sock")); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("the socket afterwards: %v", err)
	}
}

func TestACallThatOutlastsTheDrainIsToldToGoElsewhere(t *testing.T) {
	s := newSite(t)
	s.config.Serve.DrainTime.Duration = time.Millisecond
	u := s.start().connect().upload("/file")
	u.begin()
	s.drain()
	if a := collect(u, nil); !errors.Is(wire.Failure(a.err), wire.ErrDraining) || a.summary() == nil || a.summary().GetFiles() != 0 {
		t.Errorf("%+v", a)
	}
}

func TestAWaitForAJobDoesNotHoldUpADrain(t *testing.T) {
	s := newSite(t)
	s.config.Serve.DrainTime.Duration = time.Hour
	c := s.start().connect()
	c.put("/file")
	start := wire.FromTransfer(fta.Transfer{Sources: []string{"/file"}, Dest: s.at("recalled"), Get: new(fta.GetOptions)})
	start.Submit = wire.FromSubmitOptions(fta.SubmitOptions{Held: true}) // so that the job does not run
	stream, err := c.Transfer(t.Context())
	must(t, err)
	submitted := collect(stream, stream.Send(&ftapb.TransferRequest{Part: &ftapb.TransferRequest_Start{Start: start}}))
	must(t, submitted.err)

	wait, err := c.WaitJob(t.Context(), wire.FromWaitOptions(submitted.items[0].GetJob().GetId(), fta.WaitOptions{}))
	must(t, err)
	_, err = wait.Recv()
	must(t, err)
	s.drain()
	if a := collect(wait, nil); !errors.Is(wire.Failure(a.err), wire.ErrDraining) {
		t.Errorf("%+v", a)
	}
}

func TestErrorsKeepTheirKind(t *testing.T) {
	s := newSite(t).start()
	c := s.connect()
	c.put("/lost")
	shards, err := filepath.Glob(s.at("archive/disks/*/*/*.00?.*"))
	must(t, err)
	for _, shard := range shards {
		must(t, os.Remove(shard))
	}
	c.put("/sound")
	cat := func(names ...string) answer {
		return collect(c.Cat(t.Context(), wire.FromCatOptions(names, fta.CatOptions{})))
	}
	chmod := collect(c.Chmod(t.Context(), wire.FromChmodOptions("no mode", []string{"/sound"}, fta.ChangeOptions{})))
	for _, e := range []struct {
		answer
		code codes.Code
		kind error
	}{
		{cat("/sound"), codes.OK, nil},
		{cat("/lost"), codes.DataLoss, fault.Lost},
		{cat("/sound", "/absent"), codes.Aborted, fault.Partial},
		{c.stat("/\xff"), codes.NotFound, fs.ErrNotExist},
		{chmod, codes.InvalidArgument, fault.Invalid},
	} {
		if status.Code(e.err) != e.code || !errors.Is(wire.Failure(e.err), e.kind) {
			t.Errorf("got %v, want the code %s and the kind %v", e.err, e.code, e.kind)
		}
	}
}

func TestAPipeThatDoesNotEndProperlyStoresNothing(t *testing.T) {
	c := newSite(t).start().connect()
	for name, last := range map[string]*ftapb.TransferRequest{
		"no end":            nil,
		"an end with error": {Part: &ftapb.TransferRequest_End{End: &ftapb.TransferEnd{Error: []byte("input/output error")}}},
		"names among data":  {Part: &ftapb.TransferRequest_Names{Names: new(ftapb.Names)}},
	} {
		u := c.upload("/file")
		u.begin()
		if last != nil {
			u.send(last)
			u.send(&ftapb.TransferRequest{Part: &ftapb.TransferRequest_End{End: new(ftapb.TransferEnd)}})
		}
		if a := collect(u, u.CloseSend()); a.err == nil || status.Code(c.stat("/file").err) != codes.NotFound {
			t.Fatalf("%s: %+v", name, a)
		}
	}
}

func TestAStaleSocketIsReplacedAndALiveOneIsNot(t *testing.T) {
	s := newSite(t)
	stale, err := net.ListenUnix("unix", &net.UnixAddr{Name: s.at("sock")})
	must(t, err)
	stale.SetUnlinkOnClose(false)
	must(t, stale.Close())
	s.start()
	if err := s.run(t.Context()); !errors.Is(err, syscall.EADDRINUSE) {
		t.Errorf("a second daemon: %v", err)
	}
	must(t, s.connect().stat("/").err)
}

func TestADaemonDoesNotStartWithoutWhatItsConfigNeeds(t *testing.T) {
	s := newSite(t)
	sound := s.config.Serve
	for word, change := range map[string]func(*config.Serve){
		"MUNGE":           func(c *config.Serve) { c.Listen = []string{"127.0.0.1:0"} },
		"audit log":       func(c *config.Serve) { c.AuditLog = s.at("absent/audit") },
		"metrics address": func(c *config.Serve) { c.MetricsListen = "no port" },
	} {
		s.config.Serve = sound
		change(&s.config.Serve)
		if err := s.run(t.Context()); !errors.Is(err, fault.Invalid) || !strings.Contains(err.Error(), word) {
			t.Errorf("%s: %v", word, err)
		}
	}
}
