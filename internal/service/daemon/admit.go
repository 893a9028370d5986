package daemon

import (
	"context"
	"strings"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"nlda/internal/base/fault"
	"nlda/internal/service/wire"
	ftapb "nlda/proto"
)

var errDraining = fault.Mark(fault.Unavailable, wire.ErrDraining)

// refusal says why the daemon takes no calls at present, or returns nil. A client goes on to the next daemon after either cause.
func (s *server) refusal() error {
	if s.draining.Err() != nil {
		return errDraining
	}
	return fault.Mark(wire.ErrDraining, s.mover.CutOffSince(time.Now()))
}

// asStatus turns an error into a call's status. It leaves alone a status that gRPC has made, such as the refusal of a message
// that is too large.
func asStatus(err error) error {
	if _, is := err.(interface{ GRPCStatus() *status.Status }); is { // not errors.As: an error that wraps a status was made by this program
		return err
	}
	return wire.Status(err)
}

// interceptUnary lets an unknown caller do two things: log in, and ask whether the daemon is serving.
func (s *server) interceptUnary(ctx context.Context, request any, info *grpc.UnaryServerInfo, handle grpc.UnaryHandler) (reply any, err error) {
	if info.FullMethod == grpc_health_v1.Health_Check_FullMethodName {
		return handle(ctx, request)
	}
	line := s.beginAudit(ctx, info.FullMethod)
	defer func() { line.end(err) }()
	if info.FullMethod != ftapb.Archive_Login_FullMethodName {
		if _, err := s.callerIn(ctx); err != nil {
			return nil, asStatus(err)
		}
	}
	if m, ok := request.(proto.Message); ok {
		line.note("request", m)
	}
	reply, err = handle(ctx, request)
	return reply, asStatus(err)
}

// auditedStream is a stream that adds its first message to the call's audit line.
type auditedStream struct {
	grpc.ServerStream
	audit *auditLine
	noted bool
}

type auditKey struct{}

func (a *auditedStream) Context() context.Context {
	return context.WithValue(a.ServerStream.Context(), auditKey{}, a.audit)
}

func (a *auditedStream) RecvMsg(into any) error {
	err := a.ServerStream.RecvMsg(into)
	if m, ok := into.(proto.Message); ok && err == nil && !a.noted {
		a.noted = true
		a.audit.note("request", m)
	}
	return err
}

// interceptStream audits a call. Before any of its messages is read, it refuses a call whose caller is unknown or has too many
// calls, or that comes while the daemon drains or is cut off from the cluster.
func (s *server) interceptStream(service any, stream grpc.ServerStream, info *grpc.StreamServerInfo, handle grpc.StreamHandler) (err error) {
	line := s.beginAudit(stream.Context(), info.FullMethod)
	defer func() { line.end(err) }()
	caller, err := s.callerIn(stream.Context())
	if err != nil {
		return asStatus(err)
	}
	if strings.HasPrefix(info.FullMethod, "/"+ftapb.Archive_ServiceDesc.ServiceName+"/") {
		if err := s.admitCall(caller.UID); err != nil {
			return asStatus(err)
		}
		defer s.endCall(caller.UID)
	}
	return asStatus(handle(service, &auditedStream{ServerStream: stream, audit: line}))
}

func (s *server) admitCall(uid uint32) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.refusal(); err != nil {
		return err
	} else if most := s.config.Serve.MaxUserCalls; s.calls[uid] >= most {
		return fault.Mark(wire.ErrTooMany, busy("you have %d commands running or waiting on this daemon, which is the limit", most))
	}
	s.calls[uid]++
	return nil
}

func (s *server) endCall(uid uint32) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.calls[uid]--
	if s.calls[uid] == 0 {
		delete(s.calls, uid)
	}
}
