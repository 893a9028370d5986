package doctor

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"time"

	"nlda/internal/base/fault"
	"nlda/internal/base/parallel"
	"nlda/internal/catalog"
	"nlda/internal/host/config"
	"nlda/internal/service/client"
	"nlda/internal/service/munge"
	"nlda/internal/service/wire"
)

// patience is how long a service has to answer.
const patience = 15 * time.Second

func on(network string, addresses []string) []string {
	return slices.DeleteFunc(slices.Clone(addresses), func(address string) bool {
		kind, _, _ := wire.ParseAddress(address) // the check of the config tells of a bad one
		return kind != network
	})
}

func (e *exam) munge(context.Context) {
	if len(on("tcp", slices.Concat(e.cfg.Servers, e.cfg.Serve.Listen))) == 0 {
		e.skip("no address in the config is on TCP")
		return
	}
	socket := munge.Socket(e.cfg.MungeSocket)
	credential, err := socket.Encode("", uint32(os.Geteuid()), patience)
	if err == nil {
		_, err = socket.Decode(credential)
	}
	if err != nil {
		e.fail(err.Error(), `install MUNGE and start munged with the cluster's key; if its socket is not the usual one, set "munge_socket"`)
		return
	}
	e.ok("munged makes and accepts a credential")
}

// daemons tries each server on its own, since a command would pass over a dead one in silence. On a mover it tries the host's own.
func (e *exam) daemons(ctx context.Context) {
	addresses, own := slices.Concat(on("unix", e.cfg.Servers), on("tcp", e.cfg.Servers)), len(e.cfg.Servers) == 0
	if own {
		addresses = on("unix", e.cfg.Serve.Listen)
	}
	if len(addresses) == 0 {
		e.skip("the config names no daemon, and no socket of this host's own")
		return
	}
	errs, sites := make([]error, len(addresses)), make([]config.Slurm, len(addresses))
	parallel.For(len(addresses), len(addresses), func(i int) { sites[i], errs[i] = e.ask(ctx, addresses[i]) })
	trouble := e.fail
	if own || slices.Contains(errs, nil) {
		trouble = e.warn
	}
	for i, err := range errs {
		switch {
		case err == nil:
			if e.ok("%s lets you in, and reaches the archive", addresses[i]); e.slurm.Partition == "" && e.slurm.Args == nil {
				e.slurm.Partition, e.slurm.Args = sites[i].Partition, sites[i].Args
			}
		case errors.Is(err, fault.Denied):
			trouble(err.Error(), "both hosts need the same MUNGE key and time, and the daemon must be root's or yours")
		default:
			trouble(err.Error(), "run `systemctl status fta` and `fta doctor` on its host, and check the address and any firewall")
		}
	}
}

func (e *exam) ask(ctx context.Context, address string) (site config.Slurm, err error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	daemon, err := client.Dial(ctx, client.Options{Servers: []string{address}, Munge: munge.Socket(e.cfg.MungeSocket)})
	if err != nil {
		return site, err
	}
	defer daemon.Close()
	site.Partition, site.Args = daemon.Slurm()
	// Even the word that there is no such job has come from the catalog.
	if _, err := daemon.Job(ctx, catalog.JobID{}.String()); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return site, fmt.Errorf("daemon %s: %w", address, err)
	}
	return site, nil
}
