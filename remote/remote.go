// Package remote reaches an archive through its daemons. A program that uses it needs no keys, and acts as the user who runs it.
//
// The options, results and kinds of error are those of package [nlda/fta], and so is the promise of compatibility.
package remote

import (
	"context"
	"errors"
	"slices"

	"nlda/fta"
	"nlda/internal/base/fault"
	"nlda/internal/host/config"
	"nlda/internal/ops/archivefs"
	"nlda/internal/service/client"
	"nlda/internal/service/munge"
)

// Options says where the daemons are. The zero value finds them as the fta command does.
type Options struct {
	// Servers are the daemons' addresses, such as unix:/run/fta.sock or fta1:770. They are tried in order. The default is those in
	// FTA_SERVER unless Config is set, or else those in the config.
	Servers []string
	// Config is the path of a config file. The default is FTA_CONFIG, or else the user's, or else the system's.
	Config string
	// OnFailover, if not nil, is told when a call moves on from a daemon that had begun it, and when a file system changes its daemon. It
	// may be called from several goroutines at once, and must not use the archive.
	OnFailover func(error)
}

// Archive is an archive that daemons serve. It is safe for concurrent use. Each call has a connection of its own, so there is nothing to
// close. A call goes on with the next daemon when one is lost, unless that could do its work twice.
//
// Its methods do what those of the same names on [fta.Archive] do. The daemons must see the same local files as the program.
type Archive struct{ daemons client.Options }

// Open returns the archive, once one of its daemons has accepted the user.
func Open(ctx context.Context, opts Options) (*Archive, error) {
	cfg, err := config.LoadForClient(opts.Config, slices.Clone(opts.Servers))
	if err != nil {
		return nil, err
	} else if len(cfg.Servers) == 0 {
		return nil, fault.Errorf(fault.Invalid, "%s names no daemons: use package fta to open the archive itself", cfg.File)
	}
	a := &Archive{client.Options{Servers: cfg.Servers, Munge: munge.Socket(cfg.MungeSocket), OnFailover: opts.OnFailover}}
	if err := a.do(ctx, func(*client.Client) error { return nil }); err != nil {
		return nil, err
	}
	return a, nil
}

func (a *Archive) do(ctx context.Context, call func(*client.Client) error) error {
	c, err := client.Dial(ctx, a.daemons)
	if err != nil {
		return err
	}
	defer c.Close()
	return call(c)
}

// FS returns a directory of the archive as a file system, which works until ctx ends or it is closed. Its open files outlast the loss
// of a daemon, and its calls wait for up to two minutes while none answers.
func (a *Archive) FS(ctx context.Context, opts fta.FSOptions) (*fta.FS, error) {
	pool, err := client.DialPool(ctx, a.daemons)
	if err != nil {
		return nil, err
	}
	fsys, err := archivefs.New(ctx, pool, opts)
	if err != nil {
		return nil, errors.Join(err, pool.Close())
	}
	return fsys, nil
}
