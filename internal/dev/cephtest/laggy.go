package cephtest

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"path/filepath"
	"time"
)

// laggy returns the OSDs of the shard pool on which an operation is waiting for its placement group's read lease.
//
// A group that is made on an OSD by a move has leases of no length until the next cluster map, and its OSD spins in renewing them.
// In a pool of size 1, Ceph 16 then leaves the group in the state "laggy" until it peers again.
func (c *Cluster) laggy() (osds []int) {
	for osd := range c.OSDs {
		if bytes.Contains(c.operations(osd), []byte("waiting for readable")) {
			osds = append(osds, osd)
		}
	}
	return osds
}

// operations returns an OSD's account of its operations in flight, or nil if the OSD is dead, frozen or slow, or has no socket.
func (c *Cluster) operations(osd int) []byte {
	const patience = time.Second
	conn, err := net.DialTimeout("unix", filepath.Join(c.dir, "run", fmt.Sprintf("osd.%d.asok", osd)), patience)
	if err != nil {
		return nil
	}
	defer conn.Close()
	var length uint32
	if conn.SetDeadline(time.Now().Add(patience)) != nil {
		return nil
	} else if _, err := io.WriteString(conn, `{"prefix": "dump_ops_in_flight"}`+"\x00"); err != nil || binary.Read(conn, binary.BigEndian, &length) != nil {
		return nil
	}
	reply, _ := io.ReadAll(io.LimitReader(conn, int64(length))) // a part is as good as none
	return reply
}
