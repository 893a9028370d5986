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

// answerTimeout is how long a service has to answer.
const answerTimeout = 15 * time.Second

func addressesOn(network string, addresses []string) []string {
	return slices.DeleteFunc(slices.Clone(addresses), func(address string) bool {
		kind, _, _ := wire.ParseAddress(address) // the check of the config reports a bad address
		return kind != network
	})
}

func (c *checker) munge(context.Context) {
	if len(addressesOn("tcp", slices.Concat(c.cfg.Servers, c.cfg.Serve.Listen))) == 0 {
		c.skip("no address in the config is on TCP")
		return
	}
	socket := munge.Socket(c.cfg.MungeSocket)
	credential, err := socket.Encode("", uint32(os.Geteuid()), answerTimeout)
	if err == nil {
		_, err = socket.Decode(credential)
	}
	if err != nil {
		c.fail(err.Error(), `install MUNGE and start munged with the cluster's key; if its socket is not the usual one, set "munge_socket"`)
		return
	}
	c.ok("munged makes and accepts a credential")
}

// daemonAddresses returns the config's servers or, if it names none, the sockets of this host's own daemon.
func (c *checker) daemonAddresses() []string {
	if len(c.cfg.Servers) == 0 {
		return addressesOn("unix", c.cfg.Serve.Listen)
	}
	return slices.Concat(addressesOn("unix", c.cfg.Servers), addressesOn("tcp", c.cfg.Servers))
}

func (c *checker) dial(ctx context.Context, address string) (*client.Client, error) {
	return client.Dial(ctx, client.Options{Servers: []string{address}, Munge: munge.Socket(c.cfg.MungeSocket)})
}

// daemons tries each daemon separately, since a command would silently skip a dead one.
func (c *checker) daemons(ctx context.Context) {
	addresses, own := c.daemonAddresses(), len(c.cfg.Servers) == 0
	if len(addresses) == 0 {
		c.skip("the config names no daemon, and no socket of this host's own")
		return
	}
	errs, sites := make([]error, len(addresses)), make([]config.Slurm, len(addresses))
	parallel.For(len(addresses), len(addresses), func(i int) { sites[i], errs[i] = c.ask(ctx, addresses[i]) })
	reportProblem := c.fail
	if own || slices.Contains(errs, nil) {
		reportProblem = c.warn
	}
	for i, err := range errs {
		switch {
		case err == nil:
			c.ok("%s lets you in, and reaches the archive", addresses[i])
			if c.slurm.Partition == "" && c.slurm.Args == nil {
				c.slurm.Partition, c.slurm.Args = sites[i].Partition, sites[i].Args
			}
		case errors.Is(err, munge.ErrDown):
			reportProblem(err.Error(), "start munged on this host")
		case errors.Is(err, fault.Denied):
			reportProblem(err.Error(), "both hosts need the same MUNGE key and time, and the daemon must be root's or yours")
		default:
			reportProblem(err.Error(), "run `systemctl status fta` and `fta doctor` on its host, and check the address and any firewall")
		}
	}
}

func (c *checker) ask(ctx context.Context, address string) (site config.Slurm, err error) {
	ctx, cancel := context.WithTimeout(ctx, answerTimeout)
	defer cancel()
	daemon, err := c.dial(ctx, address)
	if err != nil {
		return site, err
	}
	defer daemon.Close()
	site.Partition, site.Args = daemon.Slurm()
	// Ask for a job that does not exist. The answer "no such job" shows that the daemon can read the catalog.
	if _, err := daemon.Job(ctx, catalog.JobID{}.String()); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return site, fmt.Errorf("daemon %s: %w", address, err)
	}
	return site, nil
}
