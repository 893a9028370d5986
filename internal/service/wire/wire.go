// Package wire has what both ends of the gRPC API must agree on: addresses, authentication, limits, and how package fta's values
// and errors are written as messages.
package wire

import (
	"crypto/tls"
	"errors"
	"net"
	"strings"
	"time"

	"golang.org/x/sys/unix"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"nlda/fta"
	"nlda/internal/base/fault"
	"nlda/internal/core/mover"
	"nlda/internal/core/report"
	ftapb "nlda/proto"
)

const (
	// MaxRequest is the largest message that a daemon takes. A command line is never as long.
	MaxRequest = 4 << 20
	// Chunk is the size that both ends fill their messages to.
	Chunk = 256 << 10
	// Window is how much of a call's data may be in flight.
	Window = 2 << 20

	// CredentialLife is long enough for hosts whose clocks differ. That is safe, since a credential is good for only one
	// connection.
	CredentialLife = 2 * time.Minute
)

// The revisions of the API, as a daemon gives them in its LoginReply. Release 1 gives none.
const (
	// SafetyRevision added no_glob, min_margin and the other fields that fta.proto marks, and made a verify check at its end that neither side has changed.
	SafetyRevision = 1
	// Revision is that of this release.
	Revision = SafetyRevision
)

// The payloads of credentials start with these, so that neither end's credential can be replayed to it as the other's.
const (
	FromClient = "nlda client "
	FromDaemon = "nlda daemon "
)

// ParseAddress returns the network and the address that package net takes.
func ParseAddress(text string) (network, address string, err error) {
	if path, ok := strings.CutPrefix(text, "unix:"); ok && path != "" && path[0] != '@' {
		path = strings.TrimPrefix(path, "//")
		if len(path) >= len(unix.RawSockaddrUnix{}.Path) {
			return "", "", fault.Errorf(fault.Invalid, "%s: a socket's path can have %d bytes at most", text, len(unix.RawSockaddrUnix{}.Path)-1)
		}
		return "unix", path, nil
	}
	if host, port, err := net.SplitHostPort(text); err != nil || port == "" || host == "unix" || strings.Contains(text, "/") {
		return "", "", fault.Errorf(fault.Invalid, "%q is not an address, such as unix:/run/fta.sock or fta1:770", text)
	}
	return "tcp", text, nil
}

// Binding returns the channel binding of RFC 9266. Only the two ends of one TLS connection have it, so a credential that carries
// it is of no use on another.
func Binding(state tls.ConnectionState) (string, error) {
	binding, err := state.ExportKeyingMaterial("EXPORTER-Channel-Binding", nil, 32)
	return string(binding), err
}

// PeerOf asks the kernel who is at the other end of a Unix socket. If more is not nil, it is called with the socket's descriptor.
func PeerOf(conn *net.UnixConn, more func(fd int) error) (peer *unix.Ucred, err error) {
	raw, err := conn.SyscallConn()
	if err != nil {
		return nil, err
	}
	controlErr := raw.Control(func(fd uintptr) {
		if peer, err = unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED); err == nil && more != nil {
			err = more(int(fd))
		}
	})
	return peer, errors.Join(err, controlErr)
}

var codeOf = map[ftapb.Failure_Kind]codes.Code{
	ftapb.Failure_KIND_LOST: codes.DataLoss, ftapb.Failure_KIND_DENIED: codes.PermissionDenied, ftapb.Failure_KIND_UNAVAILABLE: codes.Unavailable,
	ftapb.Failure_KIND_INVALID: codes.InvalidArgument, ftapb.Failure_KIND_PARTIAL: codes.Aborted, ftapb.Failure_KIND_NOT_FOUND: codes.NotFound,
	ftapb.Failure_KIND_OTHER: codes.Unknown,
}

// Errors that change how a failure is sent.
var (
	ErrDraining   = errors.New("the daemon is stopping")
	ErrOutOfReach = mover.ErrOutOfReach
	ErrAnonymous  = errors.New("the caller is not known")
	ErrTooMany    = errors.New("a limit is reached")
	ErrBusy       = errors.New("the daemon is busy")
)

// maxMessage keeps an error within what gRPC allows for trailers.
const maxMessage = 16 << 10

func fromError(err error) *ftapb.Failure {
	if err == nil {
		return nil
	}
	text := err.Error()
	if len(text) > maxMessage {
		text = text[:maxMessage/2] + "..." + text[len(text)-maxMessage/2:]
	}
	return &ftapb.Failure{
		Kind: ftapb.Failure_Kind(fault.KindOf(err)), Message: []byte(text),
		Draining: errors.Is(err, ErrDraining), OutOfReach: errors.Is(err, ErrOutOfReach), Busy: errors.Is(err, ErrBusy),
		Forbidden: errors.Is(err, report.ErrForbidden), Stale: errors.Is(err, fta.ErrStale),
	}
}

func toError(f *ftapb.Failure) error {
	if f == nil {
		return nil
	}
	// A kind that a later release adds counts as Other, so that it is never taken for success.
	kind := fault.Other
	if k := f.GetKind(); k > 0 && k < ftapb.Failure_KIND_OTHER {
		kind = fault.Kind(k)
	}
	err := kind.Err(string(f.GetMessage()))
	for _, mark := range []struct {
		isSet bool
		as    error
	}{
		{f.GetDraining(), ErrDraining}, {f.GetOutOfReach(), ErrOutOfReach}, {f.GetBusy(), ErrBusy},
		{f.GetForbidden(), report.ErrForbidden}, {f.GetStale(), fta.ErrStale},
	} {
		if mark.isSet {
			err = fault.Mark(mark.as, err)
		}
	}
	return err
}

// Status turns an error into a call's status.
func Status(err error) error {
	if err == nil {
		return nil
	}
	failure := fromError(err)
	code := codeOf[failure.GetKind()]
	if errors.Is(err, ErrAnonymous) {
		code = codes.Unauthenticated
	} else if errors.Is(err, ErrTooMany) {
		code = codes.ResourceExhausted
	}
	plain := status.New(code, strings.ToValidUTF8(string(failure.GetMessage()), "?"))
	if detailed, err := plain.WithDetails(failure); err == nil {
		return detailed.Err()
	}
	return plain.Err()
}

// Failure returns the error that a daemon has sent as a status, or nil if the status comes from gRPC itself.
func Failure(err error) error {
	for _, detail := range status.Convert(err).Details() {
		if failure, ok := detail.(*ftapb.Failure); ok {
			return toError(failure)
		}
	}
	return nil
}
