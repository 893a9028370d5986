package rados

import (
	"sync/atomic"
	"time"

	"nlda/internal/base/fault"
)

// errBlocklisted is final for a connection. Each connection is another client to Ceph, so a new one works, unless the whole host
// is on the blocklist.
var errBlocklisted = fault.Errorf(fault.Unavailable, "Ceph has put this client on its blocklist: see `ceph osd blocklist ls`")

// link is the state of the connection to the cluster.
type link struct {
	blocklisted atomic.Bool
	// unanswered is when the first call to the monitors was made that has had no reply, nor any call after it.
	unanswered atomic.Pointer[time.Time]
}

// CutOff returns an error if this client is blocklisted, or if the monitors have been silent for longer than an election takes.
func (c *client) CutOff() error {
	if c.link.blocklisted.Load() {
		return errBlocklisted
	}
	if since := c.link.unanswered.Load(); since != nil && time.Since(*since) > min(c.timeout, connectTimeout) {
		return fault.Errorf(fault.Unavailable, "the monitors in %s have not answered for %s", c.Conf, time.Since(*since).Round(time.Second))
	}
	return nil
}
