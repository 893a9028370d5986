package main

import (
	"context"
	"crypto/tls"
	"encoding/json"
	"fmt"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/peer"
	"google.golang.org/grpc/reflection/grpc_reflection_v1"
	"google.golang.org/grpc/status"

	"nlda/internal/cli/exit"
	"nlda/internal/service/munge"
	"nlda/internal/service/wire"
	ftapb "nlda/proto"
)

// refused runs commands that must each fail for want of permission.
func (s shell) refused(lines ...string) {
	s.t.Helper()
	for _, line := range lines {
		s.expect(exit.Denied, strings.Fields(line), "ermission")
	}
}

func (s shell) shows(line, want string) {
	s.t.Helper()
	if got := s.sh(line); got != want {
		s.t.Errorf("%s gives %q, want %q", line, got, want)
	}
}

// attrs is a line of shell for the mode, owner and group of an archived file.
func attrs(path string) string {
	return `"$fta" stat --json ` + path + ` | sed -E 's/.*"mode":"([0-9]+)","uid":([0-9]+),"gid":([0-9]+).*/\1 \2 \3/'`
}

func TestUsersHaveOnlyTheirOwnFiles(t *testing.T) {
	t.Parallel()
	root := newLocalSite(t, "")
	d := root.serve("n1")
	a, b, c := root.as("alice", alice, d.unix), root.as("bob", bob, d.unix), root.as("carol", carol, d.unix)
	a.sh("mkdir -m700 private; echo secret | tee private/open shut group >/dev/null; chmod 600 shut; chgrp 5001 group; chmod 640 group")

	// Reading.
	b.sh("ln -s ../alice/private way; ln -s ../alice/shut link")
	b.refused("put ../alice/shut /bob", "put ../alice/group /bob", "put ../alice/private/open /bob", "put way/open /bob", "put way/. /bob",
		"put ../archive/keyring /bob", fmt.Sprintf("put /proc/%d/environ /bob", d.Process.Pid))
	b.refused("job wait " + b.id("put", "--detach", "../alice/shut", "/bob"))
	b.refused("job wait " + b.id("put", "--detach", "../alice/shut", "/bob/new"))
	b.expect(exit.Denied, []string{"put", b.sh("mkdir -m400 dark; echo dark"), "/bob"}, "it cannot be entered: permission denied")
	b.run(0, "put", "link", "/bob")
	b.shows(`"$fta" ls -R /bob`, "/bob/link")
	b.sh(`echo secret >guess; "$fta" put guess /bob`)
	b.refused("verify /bob/guess --against ../alice/shut")
	c.run(0, "put", "../alice/group", "/carol")
	c.shows(attrs("/carol/group"), "0640 4003 5001")

	// Writing.
	b.sh(`mkdir -p tree/sub out/tree; echo x >tree/sub/file; "$fta" put tree /bob; ln -s ../../../alice out/tree/sub; ln -s ../alice dest; ln -s ../alice/shut name`)
	b.refused("get /bob/guess ../alice", "get /bob/guess ../alice/new", "get /bob/guess dest", "get -T --overwrite /bob/guess ../alice/shut",
		"get /bob/guess ../archive", "job wait "+b.id("get", "--detach", "/bob/guess", "dest"))
	b.expect(exit.Partial, []string{"get", "/bob/tree", "out"}, "it is a symlink, not a directory")
	b.run(0, "get", "--overwrite", "/bob/tree", "out")
	b.sh(`echo other | "$fta" put - -T /bob/other; "$fta" get --overwrite -T /bob/other name`)
	root.shows("ls -A alice; cat alice/shut", "group\nprivate\nshut\nsecret")
	b.shows("stat -c '%u %F' name out/tree/sub out/tree/sub/file", "1 regular file\n1 directory\n1 regular file")

	// Set-id bits and capabilities.
	root.sh(`echo >tool; chmod 6755 tool; "$fta" put tool /`)
	must(t, syscall.Setxattr(root.at("tool"), "security.capability", append([]byte{1, 0, 0, 2, 1 << 7}, make([]byte, 15)...), 0))
	b.sh(`"$fta" get /tool .; "$fta" put ../tool /bob`)
	b.shows("stat -c '%a %u %g' tool", "755 1 1")
	b.shows(attrs("/bob/tool"), "0755 1 1")
	if out := b.run(0, "stat", "/bob/tool"); strings.Contains(out, "capability") {
		t.Errorf("a user has archived a capability:\n%s", out)
	}
	b.run(0, "chmod", "6755", "/bob/tool")
	b.refused("chown 0 /bob/tool", "chown :0 /bob/tool", "chmod 4777 /tool", "chown 1 /tool")
	a.run(0, "get", "/bob/tool", "from-bob")
	a.shows("stat -c '%a %u' from-bob/tool", "755 65534")
	root.as("admin", admin, d.unix).run(0, "chown", "0", "/bob/tool")
	b.shows(attrs("/bob/tool"), "0755 0 1")
}

func TestOwnersAndModesGovernTheArchive(t *testing.T) {
	t.Parallel()
	root := newLocalSite(t, "")
	d := root.serve("n1")
	a, b, c := root.as("alice", alice, d.unix), root.as("bob", bob, d.unix), root.as("carol", carol, d.unix)
	a.sh(`mkdir -m700 private; echo secret | tee private/inner private/gone open shut >/dev/null; chmod 600 shut
		"$fta" put --sha256 private open shut /alice; "$fta" rm /alice/private/gone`)
	b.file("mine", 10)
	b.refused(
		"cat /alice/shut", "get /alice/shut .", "sum /alice/shut", "verify /alice/shut", "cat /alice/private/inner", "stat /alice/private/nothing",
		"ls /alice/private", "du /alice/private", "ls --trash /alice/private/gone", "undelete /alice/private/gone", "undelete /alice/private/gone --as /bob/x",
		"rm /alice/open", "rm -r /alice", "rm -rf /alice/private", "mv /alice/open /bob", "mv /alice /bob", "mkdir /alice/x", "mkdir /x",
		"put mine /alice", "put mine /alice/private/x", "put -T mine /alice/open", "put - -T /alice/open", "put mine /", "chmod 777 /alice/shut", "chmod 777 /", "chown 1 /alice/shut",
		"admin gc --empty-trash", "admin quota clear /alice", "admin scrub", "admin repair", "admin check", "admin snapshot", "admin key list", "admin disk drain 1", "admin disk return 1",
		"job wait "+b.id("get", "--detach", "/alice/shut", "."))
	b.expect(exit.Denied, strings.Fields("slurm stage-in --job 1 --uid 65534 /dev/null"), "may not act for another")
	b.run(0, "put", "mine", "/bob")
	b.refused("mv /bob/mine /alice", "mv -T /bob/mine /alice/open")
	for _, line := range []string{"ls -R /alice", "du /alice", "get /alice all", "sum /alice"} {
		if out := b.run(exit.Partial, strings.Fields(line)...); strings.Contains(out, "inner") {
			t.Errorf("%s shows too much:\n%s", line, out)
		}
	}
	b.expect(exit.Failed, []string{"ls", "/alice/*/i*"}, "nothing in the archive matches")
	b.shows(`ls all/alice all/alice/private; "$fta" stat /alice/shut | grep -c sha256 || true`, "all/alice:\nopen\nprivate\n\nall/alice/private:\n0")

	// Opening a directory does not open its trash, and a put does not undo the chmod of a file.
	a.run(0, "chmod", "-R", "go+rX", "/alice")
	b.shows(`"$fta" cat /alice/shut /alice/private/inner; "$fta" ls --trash /`, "secret\nsecret")
	b.run(exit.Failed, "undelete", "/alice/private/gone", "--as", "/bob/x")
	a.expect(0, []string{"put", "shut", "/alice"}, "skipped 1")
	a.run(0, "undelete", "/alice/private/gone")

	// A project's directory passes on its group, and the sticky bit keeps each name for its owner.
	root.sh(`"$fta" mkdir /project; "$fta" chown :5001 /project; "$fta" chmod 3770 /project`)
	a.sh(`echo x | "$fta" put - -T /project/a/file; "$fta" put open /project`)
	a.shows(attrs("/project/a")+";"+attrs("/project/a/file"), "2755 65534 5001\n0644 65534 5001")
	b.refused("ls /project")
	c.sh("echo >open; mkdir a; echo >a/file")
	c.refused("rm /project/open", "put open /project", "put ../alice/open /project", "put a /project", "mv /project/open /carol", "mv -T /project/open /project/x")
	root.run(0, "chmod", "--", "-t", "/project")
	c.refused("rm -r /project/a", "mv /project/a /carol")
	c.run(0, "rm", "/project/open")
	a.run(0, "undelete", "/project/open")

	// An ACL counts, since with one the group's bits say more than the group may.
	a.sh(`echo acl >acl; chgrp 5001 acl; chmod 600 acl; setfacl -m u:1:r acl; "$fta" put acl /alice`)
	b.shows(`"$fta" cat /alice/acl`, "acl")
	c.refused("cat /alice/acl")

	id := a.id("put", "--detach", "open", "/alice/job")
	b.refused("job show "+id, "job wait "+id, "job cancel "+id)
	operator := root.as("admin", admin, d.unix)
	if strings.Contains(b.run(0, "job", "list"), id) || !strings.Contains(operator.run(0, "job", "list"), id) {
		t.Error("a job must be listed for an admin, and for no other user")
	}
	a.run(0, "job", "wait", id)
	a.run(0, "chmod", "700", "/alice")
	operator.run(0, "admin", "quota", "set", "/alice/private", "--files=100")
	operator.expect(0, []string{"admin", "quota", "list"}, "/alice/private")
	operator.refused("rm /alice/open")

	var last struct {
		Call, Result string
		UID          uint32
		Request      struct{ Paths []string }
	}
	d.drain()
	for line := range strings.Lines(d.said()) {
		if strings.Contains(line, `"msg":"audit"`) {
			must(t, json.Unmarshal([]byte(line), &last))
		}
	}
	if got := fmt.Sprint(last); got != "{Remove PermissionDenied 4004 {[/alice/open]}}" {
		t.Errorf("the last audit line has %s", got)
	}
}

// connection is a client that shows whatever credential it is told to.
type connection struct {
	*grpc.ClientConn
	binding string
}

func connect(t *testing.T, address string) connection {
	conn, err := grpc.NewClient("passthrough:///"+address, grpc.WithNoProxy(), grpc.WithTransportCredentials(credentials.NewTLS(&tls.Config{InsecureSkipVerify: true})))
	must(t, err)
	t.Cleanup(func() { must(t, conn.Close()) })
	var daemon peer.Peer
	health, err := grpc_health_v1.NewHealthClient(conn).Check(t.Context(), new(grpc_health_v1.HealthCheckRequest), grpc.Peer(&daemon))
	if health.GetStatus() != grpc_health_v1.HealthCheckResponse_SERVING {
		t.Fatalf("the daemon's health: %v, %v", health, err)
	}
	binding, err := wire.Binding(daemon.AuthInfo.(credentials.TLSInfo).State)
	must(t, err)
	return connection{conn, binding}
}

func (c connection) login(ctx context.Context, credential string) error {
	_, err := ftapb.NewArchiveClient(c).Login(ctx, &ftapb.LoginRequest{Credential: credential})
	return err
}

func (c connection) list(ctx context.Context, path string) error {
	stream, err := ftapb.NewArchiveClient(c).List(ctx, &ftapb.ListRequest{Paths: [][]byte{[]byte(path)}})
	if err == nil {
		_, err = stream.Recv()
	}
	return err
}

func (c connection) services(ctx context.Context) (string, error) {
	stream, err := grpc_reflection_v1.NewServerReflectionClient(c).ServerReflectionInfo(ctx)
	if err != nil {
		return "", err
	}
	_ = stream.Send(&grpc_reflection_v1.ServerReflectionRequest{MessageRequest: new(grpc_reflection_v1.ServerReflectionRequest_ListServices)}) // Recv has the reason
	reply, err := stream.Recv()
	return reply.String(), err
}

func TestOnlyAFreshCredentialIsTaken(t *testing.T) {
	t.Parallel()
	root := newLocalSite(t, "")
	ours, foreign := munge.Socket(root.cluster()+"/munge.socket"), munge.Socket(root.cluster()+"/munge.socket")
	root.with("FTA_MUNGE_SOCKET="+root.at("none")).expect(exit.Usage, []string{"serve", "--listen=127.0.0.1:0"}, "TCP needs MUNGE")
	root = root.with("FTA_MUNGE_SOCKET=" + string(ours))
	d := root.serve("n1", "--listen=127.0.0.1:0")
	a := root.as("alice", alice, d.tcp)
	a.sh(`echo hello | "$fta" put - -T /alice/file`)
	a.shows(attrs("/alice/file"), "0644 65534 65534")
	a.with("FTA_MUNGE_SOCKET="+string(foreign)).expect(exit.Denied, []string{"ls"}, "Invalid credential")
	a.with("FTA_MUNGE_SOCKET="+root.at("none")).expect(exit.TryAgain, []string{"ls"}, "no credential", "MUNGE is not available")

	ctx, c := t.Context(), connect(t, d.tcp)
	credential := func(payload string, life time.Duration) string {
		made, err := ours.Encode(payload, munge.Anyone, life)
		must(t, err)
		return made
	}
	refused := func(what string, err error, want codes.Code, words string) {
		t.Helper()
		if status.Code(err) != want || !strings.Contains(err.Error(), words) {
			t.Errorf("%s: %v, want %s and %q", what, err, want, words)
		}
	}
	used, seen, expired := credential(wire.FromClient+c.binding, time.Hour), credential(wire.FromClient+c.binding, time.Hour), credential(wire.FromClient+c.binding, time.Second)
	_, err := ours.Decode(seen)
	must(t, err)
	time.Sleep(2100 * time.Millisecond)
	refused("no login", c.list(ctx, "/"), codes.Unauthenticated, "needs a Login")
	refused("no credential", c.login(ctx, ""), codes.Unauthenticated, "no credential")
	refused("an expired one", c.login(ctx, expired), codes.Unauthenticated, "Expired")
	refused("one that was seen before", c.login(ctx, seen), codes.Unauthenticated, "Replayed")
	refused("a daemon's own", c.login(ctx, credential(wire.FromDaemon+c.binding, time.Hour)), codes.Unauthenticated, "not made for this connection")
	// As on another host, whose munged has not seen it.
	refused("one from another connection", connect(t, d.tcp).login(ctx, credential(wire.FromClient+c.binding, time.Hour)), codes.Unauthenticated, "not made for this connection")
	refused("after all those", c.list(ctx, "/"), codes.Unauthenticated, "needs a Login")
	_, err = c.services(ctx)
	refused("reflection", err, codes.Unauthenticated, "needs a Login")
	must(t, c.login(ctx, used))
	must(t, c.list(ctx, "/"))
	refused("the same one again", connect(t, d.tcp).login(ctx, used), codes.Unauthenticated, "Replayed")
	refused("a large message", c.list(ctx, strings.Repeat("x", wire.MaxRequest)), codes.ResourceExhausted, "larger than max")
	if services, err := c.services(ctx); !strings.Contains(services, "nlda.v1.Archive") {
		t.Errorf("reflection gives %s, %v", services, err)
	}
	plain, err := grpc.NewClient("passthrough:///"+d.tcp, grpc.WithNoProxy(), grpc.WithTransportCredentials(insecure.NewCredentials()))
	must(t, err)
	defer plain.Close()
	refused("no TLS", connection{ClientConn: plain}.list(ctx, "/"), codes.Unavailable, "")
	if said := d.said(); !strings.Contains(said, "Expired") || strings.Contains(said, "MUNGE:A") {
		t.Errorf("the audit log must have the refusals, and no credential:\n%s", said)
	}

	// A daemon that another user runs is not told anything.
	b := root.as("bob", bob).with("FTA_CONFIG=own")
	b.run(0, "init", "own", "--disks=3", "--data-shards=2", "--parity-shards=1")
	impostor := b.serve("n2", "--listen=127.0.0.1:0")
	for _, address := range []string{impostor.tcp, impostor.unix} {
		a.expect(exit.Denied, []string{"--server", address, "ls"}, "run by user 1")
		b.run(0, "--server", address, "put", os.DevNull, "/")
	}
}
