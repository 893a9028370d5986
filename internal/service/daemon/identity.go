package daemon

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/subtle"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"os"
	"os/user"
	"strconv"
	"sync"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/peer"

	"nlda/fta"
	"nlda/internal/base/fault"
	"nlda/internal/host/config"
	"nlda/internal/host/posix"
	"nlda/internal/service/munge"
	"nlda/internal/service/wire"
	ftapb "nlda/proto"
)

// loginTime is how long a TCP connection may stay without saying who it is.
const loginTime = 30 * time.Second

// session is one connection.
type session struct {
	credentials.CommonAuthInfo
	from    string
	binding string // the TLS channel binding, on TCP

	mu sync.Mutex
	// peerUser is the authenticated user at the other end, or nil before a Login on TCP. caller is the user that calls are made for,
	// who differs from peerUser if the Login asked to act for another.
	peerUser   *posix.User
	caller     fta.Caller
	loggedIn   bool
	interrupts map[uint64]context.CancelCauseFunc
}

func (*session) AuthType() string { return "nlda" }

func sessionOf(ctx context.Context) *session {
	p, _ := peer.FromContext(ctx)
	return p.AuthInfo.(*session) // handshaker gives every connection a session
}

// handshaker makes a session for each connection. On a Unix socket it asks the kernel who the peer is. On TCP it sets up TLS with
// a certificate that is new at each start and proves nothing. MUNGE credentials then authenticate both ends, in the Login.
type handshaker struct {
	credentials.TransportCredentials
}

func newHandshaker() (handshaker, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return handshaker{}, err
	}
	template := &x509.Certificate{NotBefore: time.Now().AddDate(0, 0, -1), NotAfter: time.Now().AddDate(100, 0, 0)}
	certificate, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	return handshaker{credentials.NewTLS(&tls.Config{
		MinVersion: tls.VersionTLS13, SessionTicketsDisabled: true, Certificates: []tls.Certificate{{Certificate: [][]byte{certificate}, PrivateKey: key}},
	})}, err
}

func (h handshaker) Clone() credentials.TransportCredentials { return h }

func (h handshaker) ServerHandshake(conn net.Conn) (net.Conn, credentials.AuthInfo, error) {
	s := &session{from: conn.RemoteAddr().String(), interrupts: map[uint64]context.CancelCauseFunc{}}
	s.SecurityLevel = credentials.PrivacyAndIntegrity
	if local, ok := conn.(*net.UnixConn); ok {
		var groups []uint32
		who, err := wire.PeerOf(local, func(fd int) (err error) {
			groups, err = peerGroups(fd)
			return err
		})
		if err != nil {
			return nil, nil, err
		}
		s.from, s.peerUser = fmt.Sprint("pid ", who.Pid), &posix.User{UID: who.Uid, GID: who.Gid, Groups: groups}
		s.caller = callerOf(*s.peerUser)
		return conn, s, nil
	}
	secure, info, err := h.TransportCredentials.ServerHandshake(conn)
	if err != nil {
		return nil, nil, err
	}
	if s.binding, err = wire.Binding(info.(credentials.TLSInfo).State); err != nil {
		return nil, nil, err
	}
	time.AfterFunc(loginTime, func() {
		if _, err := s.who(); err != nil {
			_ = conn.Close()
		}
	})
	return secure, s, nil
}

// peerGroups returns the groups that the process had when it connected. x/sys has no call for a result of unknown length.
func peerGroups(fd int) ([]uint32, error) {
	for groups := make([]uint32, 64); ; {
		size := uint32(4 * len(groups))
		_, _, errno := unix.Syscall6(unix.SYS_GETSOCKOPT, uintptr(fd), unix.SOL_SOCKET, unix.SO_PEERGROUPS,
			uintptr(unsafe.Pointer(&groups[0])), uintptr(unsafe.Pointer(&size)), 0)
		if errno == 0 {
			return groups[:size/4], nil
		} else if errno != unix.ERANGE {
			return nil, os.NewSyscallError("get the peer's groups", errno)
		}
		groups = make([]uint32, size/4)
	}
}

func callerOf(u posix.User) fta.Caller {
	return fta.Caller{UID: u.UID, GID: u.GID, Groups: u.Groups, Umask: 0o077}
}

func anonymous(err error) error { return fault.Mark(wire.ErrAnonymous, fault.Mark(fault.Denied, err)) }

func (s *session) who() (fta.Caller, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.peerUser == nil {
		return fta.Caller{}, anonymous(errors.New("a call over TCP needs a Login with a MUNGE credential first"))
	}
	return s.caller, nil
}

// roles are the group and the user that the config gives extra rights to. Root and the daemon's own user always have them.
type roles struct{ adminGroup, slurmUser *uint32 }

func findRoles(cfg *config.Config) (r roles, err error) {
	if name := cfg.Serve.AdminGroup; name != "" {
		r.adminGroup = new(uint32)
		if *r.adminGroup, err = posix.GroupID(name); err != nil {
			return r, fault.Errorf(fault.Invalid, `"admin_group": %w`, err)
		}
	}
	if name := cfg.Slurm.User; name != "" {
		r.slurmUser = new(uint32)
		if *r.slurmUser, err = posix.UserID(name); err != nil {
			return r, fault.Errorf(fault.Invalid, `Slurm's "user": %w`, err)
		}
	}
	return r, nil
}

func isRootOrSelf(uid uint32) bool { return uid == 0 || int(uid) == os.Geteuid() }

func (s *server) callerIn(ctx context.Context) (fta.Caller, error) {
	c, err := sessionOf(ctx).who()
	group := s.roles.adminGroup
	c.Admin = err == nil && (isRootOrSelf(c.UID) || group != nil && posix.User{GID: c.GID, Groups: c.Groups}.In(*group))
	return c, err
}

// lookupUser returns a user's groups from this host's name service.
func lookupUser(uid uint32) (u posix.User, err error) {
	found, err := user.LookupId(strconv.FormatUint(uint64(uid), 10))
	if err != nil {
		return u, err
	}
	groups, err := found.GroupIds()
	for _, text := range append([]string{found.Gid}, groups...) {
		gid, parseErr := strconv.ParseUint(text, 10, 32)
		u.Groups, err = append(u.Groups, uint32(gid)), errors.Join(err, parseErr)
	}
	return posix.User{UID: uid, GID: u.Groups[0], Groups: u.Groups[1:]}, err
}

func (s *server) munge() munge.Socket { return munge.Socket(s.config.MungeSocket) }

// checkCredential checks that a credential was made for this connection, and returns the user who made it. It also returns the
// daemon's own credential, which only that user can decode.
func (s *server) checkCredential(in *session, credential string) (who posix.User, answer string, err error) {
	if credential == "" {
		return who, "", anonymous(errors.New("there is no credential"))
	}
	proof, err := s.munge().Decode(credential)
	switch {
	case errors.Is(err, munge.ErrUnreachable):
		return who, "", fault.Mark(fault.Unavailable, err)
	case err != nil:
		return who, "", anonymous(err)
	case subtle.ConstantTimeCompare([]byte(proof.Payload), []byte(wire.FromClient+in.binding)) != 1:
		return who, "", anonymous(errors.New("the credential was not made for this connection"))
	}
	// A credential has only the primary group, so the others are looked up. If the name service fails, so does the Login: without
	// those groups, a user could get past a mode that denies one of them access.
	known, err := lookupUser(proof.UID)
	if _, unknown := errors.AsType[user.UnknownUserIdError](err); err != nil && !unknown {
		return who, "", fault.Errorf(fault.Unavailable, "the groups of user %d: %w", proof.UID, err)
	}
	answer, err = s.munge().Encode(wire.FromDaemon+in.binding, proof.UID, wire.CredentialLife)
	return posix.User{UID: proof.UID, GID: proof.GID, Groups: known.Groups}, answer, fault.Mark(fault.Unavailable, err)
}

func (s *server) Login(ctx context.Context, r *ftapb.LoginRequest) (*ftapb.LoginReply, error) {
	in, reply := sessionOf(ctx), &ftapb.LoginReply{SlurmPartition: s.config.Slurm.Partition, SbatchArgs: s.config.Slurm.Args, Revision: wire.Revision}
	in.mu.Lock()
	defer in.mu.Unlock()
	if in.loggedIn {
		return nil, fault.Errorf(fault.Invalid, "a connection has one Login")
	} else if err := s.refusal(); err != nil {
		return nil, err
	}
	proven := in.peerUser
	if proven == nil {
		who, answer, err := s.checkCredential(in, r.GetCredential())
		if err != nil {
			return nil, err
		}
		proven, reply.Credential = &who, answer
	}
	as := *proven
	if r.AsUid != nil && r.GetAsUid() != as.UID {
		if slurm := s.roles.slurmUser; !isRootOrSelf(as.UID) && (slurm == nil || *slurm != as.UID) {
			return nil, fault.Errorf(fault.Denied, "user %d may not act for another: only root and the user in the daemon's [slurm] section may", as.UID)
		}
		var err error
		if as, err = lookupUser(r.GetAsUid()); err != nil {
			return nil, fault.Errorf(fault.Denied, "act for user %d: %w", r.GetAsUid(), err)
		}
	}
	in.peerUser, in.caller, in.loggedIn = proven, callerOf(as), true
	in.caller.Dir, in.caller.Umask = string(r.GetDirectory()), r.GetUmask()
	return reply, nil
}
