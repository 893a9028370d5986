package fta

import (
	"context"
	"sync/atomic"

	"nlda/gpu"
	"nlda/internal/core/handle"
	"nlda/internal/host/posix"
	"nlda/internal/ops/jobs"
)

// Archive is an open archive. It is safe for concurrent use, also beside other processes.
type Archive struct {
	// handle is replaced only by Attempt. Each call takes it once, at its start.
	handle  atomic.Pointer[handle.Handle]
	origin  *jobs.Origin
	release func() error
}

func newArchive(h *handle.Handle, from *jobs.Origin, release func() error) *Archive {
	a := &Archive{origin: from, release: release}
	a.handle.Store(h)
	return a
}

// OpenOption changes how Open opens an archive.
type OpenOption func(*openOptions)

type openOptions struct{ stores handle.Options }

// WithCodec overrides the config's codec, unless mode is empty. warn, if not nil, is told of each GPU that is given up. That
// belongs to no one call, so it may come from any goroutine until Close returns.
func WithCodec(mode gpu.Mode, warn func(error)) OpenOption {
	return func(o *openOptions) { o.stores.Codec, o.stores.Warn = mode, warn }
}

// Open opens the archive that a config file describes. With an empty path it takes the file named by FTA_CONFIG,
// or else the user's, or else the system's.
func Open(ctx context.Context, configPath string, options ...OpenOption) (*Archive, error) {
	var o openOptions
	for _, option := range options {
		option(&o)
	}
	stores, err := handle.Open(ctx, configPath, o.stores)
	if err != nil {
		return nil, err
	}
	return newArchive(stores.ForSelf(), jobs.ThisProcess(), stores.Close), nil
}

// Close frees the archive's memory and connections. No call may be under way.
func (a *Archive) Close() error { return a.release() }

// CodecStatus says what the GPUs have done for this archive, and how often the CPU had to take over.
func (a *Archive) CodecStatus() gpu.Status { return a.handle.Load().CodecStatus() }

// WithAttempt returns the archive for some try, counting from 0, at a put or get that the caller has given a random name. Once it
// returns, the earlier tries can change nothing that this one does or finds done, even if their daemons were only frozen.
// The result can be used until a is closed, and closing it does nothing. a itself is not changed.
func (a *Archive) WithAttempt(ctx context.Context, command []byte, number uint32) (*Archive, error) {
	h, err := a.handle.Load().WithAttempt(ctx, command, number)
	if err != nil {
		return nil, err
	}
	return newArchive(h, a.origin, func() error { return nil }), nil
}

// Attempt is WithAttempt for all calls of a that begin after it. Those that are under way are not affected.
//
// Deprecated: Use WithAttempt, which does not affect the other goroutines that use a.
func (a *Archive) Attempt(ctx context.Context, command []byte, number uint32) error {
	h, err := a.handle.Load().WithAttempt(ctx, command, number)
	a.handle.Store(h)
	return err
}

// Expect makes sure that a local directory is the same here as on the host that a request comes from. A job that is submitted
// afterwards has each daemon check that again.
//
// Deprecated: Its argument is an internal type, which only the project's own daemon can make.
func (a *Archive) Expect(dir posix.DirIdentity) error {
	return a.origin.Expect(a.handle.Load().Files(), dir)
}
