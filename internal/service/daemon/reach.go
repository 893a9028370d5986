package daemon

import (
	"context"
	"time"

	"google.golang.org/grpc/health"
	"google.golang.org/grpc/health/grpc_health_v1"

	"nlda/internal/base/pace"
	"nlda/internal/service/wire"
	ftapb "nlda/proto"
)

// healthEvery is how often the health check is brought up to date.
const healthEvery = 200 * time.Millisecond

// localPaths returns the paths of some sightings, and then some more.
func localPaths(dirs []*ftapb.Sighting, more ...[]byte) (paths []string) {
	for _, dir := range dirs {
		paths = append(paths, string(dir.GetPath()))
	}
	for _, path := range more {
		if len(path) > 0 {
			paths = append(paths, string(path))
		}
	}
	return paths
}

// localPathsOf returns the local paths that a transfer uses. The working directory stands for those in a list.
func localPathsOf(start *ftapb.TransferStart) []string {
	switch dirs := start.GetSightings(); {
	case start.GetGet() != nil:
		return localPaths(dirs, start.GetDest())
	case start.GetVerify() != nil:
		return localPaths(dirs, start.GetVerify().GetAgainst())
	case start.GetPut() == nil:
		return nil
	case start.GetListed():
		return append([]string{"."}, localPaths(dirs, start.GetSources()...)...)
	default:
		return localPaths(dirs, start.GetSources()...)
	}
}

func (c *call) expect(dirs ...*ftapb.Sighting) error {
	for _, s := range dirs {
		if err := c.Expect(wire.ToDirIdentity(s)); err != nil {
			return err
		}
	}
	return nil
}

func (s *server) CheckDirectory(dir *ftapb.Sighting, stream ftapb.Archive_CheckDirectoryServer) error {
	return s.runOn([]string{string(dir.GetPath())}, stream, classLight, func(c *call) error { return c.expect(dir) })
}

// reportHealth fails the health check of the whole daemon while a file system hangs. That of the archive's service still passes,
// since calls on other file systems are served. Both fail while the daemon is cut off from the cluster.
func (s *server) reportHealth(ctx context.Context, state *health.Server) {
	statusOf := map[bool]grpc_health_v1.HealthCheckResponse_ServingStatus{
		true: grpc_health_v1.HealthCheckResponse_SERVING, false: grpc_health_v1.HealthCheckResponse_NOT_SERVING,
	}
	for pace.Sleep(ctx, healthEvery) == nil {
		serving := s.refusal() == nil
		state.SetServingStatus(ftapb.Archive_ServiceDesc.ServiceName, statusOf[serving])
		state.SetServingStatus("", statusOf[serving && len(s.mover.Hung()) == 0])
	}
}
