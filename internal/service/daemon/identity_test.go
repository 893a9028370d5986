package daemon_test

import (
	"errors"
	"slices"
	"strings"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"nlda/internal/base/fault"
	"nlda/internal/host/posix"
	"nlda/internal/service/wire"
	ftapb "nlda/proto"
)

// nobody is a user that the host's name service knows, as a Login for another user needs.
const nobody = 65534

var stranger = posix.User{UID: 4001, GID: 4002}

func TestTheSocketSaysWhoCalls(t *testing.T) {
	const project = 5099
	member := stranger
	for gid := uint32(5000); gid <= project; gid++ { // more groups than the daemon first makes room for
		member.Groups = append(member.Groups, gid)
	}
	s := newSite(t).start()
	inside, outside, root := s.connectAs(member), s.connectAs(stranger), s.connect()
	must(t, root.mkdir("/project").err)
	must(t, collect(root.Chown(t.Context(), &ftapb.ChownRequest{Paths: paths("/project").Paths, Gid: new(uint32(project))})).err)
	must(t, collect(root.Chmod(t.Context(), &ftapb.ChmodRequest{Paths: paths("/project").Paths, Mode: []byte("770")})).err)

	if err := outside.mkdir("/project/a").err; status.Code(err) != codes.PermissionDenied {
		t.Errorf("without the group: %v", err)
	}
	must(t, inside.mkdir("/project/before").err)
	_, err := inside.Login(t.Context(), &ftapb.LoginRequest{Umask: 0o027})
	must(t, err)
	must(t, inside.mkdir("/project/after").err)
	for name, mode := range map[string]uint32{"/project/before": 0o700, "/project/after": 0o750} {
		found := root.stat(name)
		must(t, found.err)
		if info := found.items[0].GetInfo(); info.GetUid() != member.UID || info.GetGid() != member.GID || info.GetMode() != mode {
			t.Errorf("%s: %v", name, info)
		}
	}
}

func TestOnlyAdminsMakeAdminCalls(t *testing.T) {
	s := newSite(t)
	s.config.Serve.AdminGroup = "5002"
	s.start()
	// refused makes every call of the API with an empty request, and returns those that are refused for not being an admin's.
	refused := func(c connection) (names []string) {
		service := ftapb.Archive_ServiceDesc
		for _, method := range service.Streams {
			stream, err := c.NewStream(t.Context(), &method, "/"+service.ServiceName+"/"+method.StreamName)
			must(t, err)
			must(t, stream.SendMsg(new(ftapb.Nothing)))
			a := collect(&grpc.GenericClientStream[ftapb.Nothing, ftapb.Report]{ClientStream: stream}, stream.CloseSend())
			if status.Code(a.err) == codes.PermissionDenied && !a.begun {
				names = append(names, method.StreamName)
			}
		}
		return names
	}
	want := strings.Fields("Repair Scrub Collect Snapshot Check RestartCheck MendCatalog SetTerms DrainDisks ReturnDisks ListKeys CheckStop BeginOutage EndOutage")
	if got := refused(s.connectAs(stranger)); !slices.Equal(got, want) {
		t.Errorf("refused to a user: %v\nwant %v", got, want)
	}
	if got := refused(s.connectAs(posix.User{UID: 4003, GID: 4003, Groups: []uint32{5002}})); len(got) > 0 {
		t.Errorf("refused to a member of the admin group: %v", got)
	}
}

func TestOnlyRootAndSlurmsUserActForAnother(t *testing.T) {
	s := newSite(t)
	s.config.Slurm.User = "4005"
	s.start()
	for uid, want := range map[uint32]codes.Code{0: codes.OK, 4005: codes.OK, stranger.UID: codes.PermissionDenied} {
		c := s.connectAs(posix.User{UID: uid, GID: uid})
		if _, err := c.Login(t.Context(), &ftapb.LoginRequest{AsUid: new(uint32(nobody))}); status.Code(err) != want {
			t.Errorf("the login of user %d: %v", uid, err)
		} else if err != nil {
			continue
		}
		if _, err := c.Login(t.Context(), new(ftapb.LoginRequest)); status.Code(err) != codes.InvalidArgument {
			t.Errorf("a second login of user %d: %v", uid, err)
		}
		if err := collect(c.ListKeys(t.Context(), new(ftapb.Nothing))).err; status.Code(err) != codes.PermissionDenied {
			t.Errorf("an admin's call by user %d for another: %v", uid, err)
		}
		if line := s.lastAudited("ListKeys"); line.UID != nobody || line.ByUID == nil || *line.ByUID != uid {
			t.Errorf("the audit line of user %d: %+v", uid, line)
		}
	}
}

func TestOnlyItsOwnConnectionInterruptsACall(t *testing.T) {
	s := newSite(t).start()
	own, other := s.connect(), s.connect()

	u := own.upload("/kept")
	_, err := other.Interrupt(t.Context(), &ftapb.InterruptRequest{Call: u.begin()})
	must(t, err)
	must(t, u.finish().err)

	u = own.upload("/interrupted")
	_, err = own.Interrupt(t.Context(), &ftapb.InterruptRequest{Call: u.begin(), Cause: []byte("signal: hangup")})
	must(t, err)
	a := collect(u, nil)
	if !errors.Is(wire.Failure(a.err), fault.Unavailable) || !strings.Contains(a.err.Error(), "signal: hangup") || a.summary() == nil {
		t.Errorf("the interrupted call: %+v", a)
	}
}
