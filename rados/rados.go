// Package rados keeps an archive in Ceph: the shards in a pool without replicas, each steered to an OSD of the writer's choice,
// and the table in the object maps of a replicated pool. It owns object names and time limits, and tracks which OSD has each
// placement group. Its caller decides which OSD a shard goes to.
//
// Other programs reach it through package fta, by way of a config file.
package rados

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"time"

	"nlda/internal/base/fault"
	"nlda/internal/host/config"
	"nlda/internal/store"
	"nlda/rados/internal/librados"
)

const (
	// connectTimeout is short, since a monitor that does not answer is more often a wrong address than a busy one.
	connectTimeout = 15 * time.Second
	// smallOps is how many small operations one call has in flight.
	smallOps = 32
	// markerSuffix makes an archive's second namespace from its first.
	markerSuffix = ".pgs"
)

// Open connects to the cluster of a config that has a Ceph section. The connection ends when both stores are closed.
//
// Deprecated: It depends on internal types. Use fta.Open with a config that has a [ceph] section.
func Open(ctx context.Context, cfg *config.Config) (store.Shards, store.Table, error) {
	c, err := connect(ctx, cfg)
	if err != nil {
		return nil, nil, err
	}
	c.users.Store(2)
	return newShards(c), table{c}, nil
}

// client is what the two stores share.
type client struct {
	*config.Ceph
	timeout time.Duration
	conn    *librados.Conn
	users   atomic.Int32
	// scanned counts the rows that scans of the table have fetched.
	scanned atomic.Int64
	link    link

	shardPool, markerPool, catalogPool *librados.Pool
	// wholePool is the shard pool with all of its namespaces, for listings.
	wholePool *librados.Pool
	// shardKeys and markerKeys are for the namespaces of shardPool and markerPool.
	shardKeys, markerKeys *firstKeys
}

func connect(ctx context.Context, cfg *config.Config) (*client, error) {
	c := &client{Ceph: cfg.Ceph, timeout: cfg.Timeout.Duration}
	c.shardKeys, c.markerKeys = newFirstKeys(c.Namespace), newFirstKeys(c.markerNamespace())
	for _, file := range []string{c.Conf, c.Keyring} {
		if file == "" {
			continue
		}
		// librados would say only that something, somewhere, was not found.
		if _, err := os.ReadFile(file); errors.Is(err, fs.ErrPermission) {
			return nil, fault.Mark(fault.Denied, err)
		} else if err != nil {
			return nil, fault.Mark(fault.Invalid, err)
		}
	}
	err := reserveForLibrary(int(c.WriteWindow))
	if err != nil {
		return nil, err
	}
	if c.conn, err = librados.New(c.user(), c.Conf); errors.Is(err, librados.ErrNoLibrary) {
		return nil, fault.Mark(fault.Invalid, err)
	} else if err != nil {
		return nil, fault.Errorf(fault.Invalid, "%s is not a Ceph config: %w", c.Conf, err)
	}
	if err = c.dial(ctx); err == nil {
		err = c.openPools(ctx)
	}
	if err != nil {
		c.conn.Close()
		return nil, err
	}
	return c, nil
}

func (c *client) user() string { return strings.TrimPrefix(c.User, "client.") }

func (c *client) dial(ctx context.Context) error {
	limit := min(c.timeout, connectTimeout)
	backstop := func(d time.Duration) string { return strconv.Itoa(int(d.Seconds()) + 2) }
	options := map[string]string{
		// Every wait ends with its context, but some librados calls cannot be cancelled and go on in the background. These
		// time-outs end those calls.
		"client_mount_timeout": backstop(limit),
		"rados_mon_op_timeout": backstop(c.timeout),
		"rados_osd_op_timeout": backstop(max(c.timeout, c.ShardTimeout.Duration)),
		// Turn off librados's limits on operations in flight. Those that wait for a dead OSD would use up the limits, and hold up
		// the operations on healthy OSDs.
		"objecter_inflight_ops":      "0",
		"objecter_inflight_op_bytes": "0",
		"log_to_stderr":              "false",
		"err_to_stderr":              "false",
	}
	if c.Keyring != "" {
		options["keyring"] = c.Keyring
	}
	for option, value := range options {
		if err := c.conn.Set(option, value); err != nil {
			return fmt.Errorf("set the Ceph option %s: %w", option, err)
		}
	}
	err := c.within(ctx, limit, "the monitors in "+c.Conf, c.conn.Connect)
	switch {
	case errors.Is(err, fs.ErrPermission) || errors.Is(err, syscall.ENOTSUP):
		return fault.Errorf(fault.Denied, "the Ceph cluster refused client.%s: is its cephx key missing or wrong? (%w)", c.user(), err)
	case errors.Is(err, syscall.ENOENT) || errors.Is(err, syscall.EINVAL) || errors.Is(err, syscall.EIO):
		if hosts, _ := c.conn.Get("mon_host"); hosts == "" || !errors.Is(err, syscall.ENOENT) {
			return fault.Errorf(fault.Invalid, "%s names no monitor that can be found, or a malformed cephx keyring (%w)", c.Conf, err)
		}
		return fault.Errorf(fault.Denied, "no cephx key was found for client.%s: name its keyring in %s, or in the archive's config", c.user(), c.Conf)
	}
	return err
}

func (c *client) openPools(ctx context.Context) error {
	for _, p := range []struct {
		into            **librados.Pool
		name, namespace string
	}{
		{&c.shardPool, c.ShardPool, c.Namespace}, {&c.markerPool, c.ShardPool, c.markerNamespace()}, {&c.catalogPool, c.CatalogPool, c.Namespace},
		{&c.wholePool, c.ShardPool, librados.AllNamespaces},
	} {
		err := c.within(ctx, c.timeout, "the monitors", func(ctx context.Context) (err error) {
			*p.into, err = c.conn.Pool(ctx, p.name, p.namespace)
			return err
		})
		if errors.Is(err, syscall.ENOENT) {
			return noPool(p.name)
		} else if err != nil {
			return err
		}
	}
	return nil
}

func noPool(name string) error {
	return fault.Errorf(fault.Invalid, "the Ceph cluster has no pool %q", name)
}

func (c *client) markerNamespace() string { return c.Namespace + markerSuffix }

func (c *client) release() error {
	if c.users.Add(-1) == 0 {
		c.conn.Close()
	}
	return nil
}

var errNoAnswer = errors.New("no answer")

// within runs a call with a time limit, and gives its error the kind that callers act on.
func (c *client) within(ctx context.Context, limit time.Duration, from string, call func(context.Context) error) error {
	limited, cancel := context.WithTimeoutCause(ctx, limit, syscall.ETIMEDOUT)
	defer cancel()
	switch err := call(limited); {
	case err == nil:
		return nil
	case ctx.Err() != nil:
		return ctx.Err()
	case errors.Is(err, syscall.ESHUTDOWN):
		c.link.blocklisted.Store(true)
		return errBlocklisted
	case errors.Is(err, syscall.ETIMEDOUT):
		return fault.Errorf(fault.Unavailable, "%w from %s within %s", errNoAnswer, from, limit)
	case errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT):
		return fmt.Errorf("%w: %s is full (%w)", store.ErrFull, from, err)
	case errors.Is(err, fs.ErrPermission):
		return fault.Errorf(fault.Denied, "the cephx user lacks a capability for %s: %w", from, err)
	default:
		return fmt.Errorf("%s: %w", from, err)
	}
}

// pages calls use for each page of a listing. The limit is on each wait for a page, and not on the whole.
func pages(ctx context.Context, pool *librados.Pool, slice, of int, limited func(context.Context, func(context.Context) error) error,
	use func([]librados.Object) error,
) error {
	for listing := pool.List(slice, of); !listing.Done(); {
		var page []librados.Object
		err := limited(ctx, func(ctx context.Context) (err error) {
			page, err = listing.Next(ctx)
			return err
		})
		if err == nil {
			err = use(page)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// errListingStopped ends a listing whose reader has stopped.
var errListingStopped = errors.New("the reader has stopped")
