package cephtest

import (
	"os"
	"os/exec"
	"testing"
)

// Need skips the test if missing is not nil, saying what it needs. In CI the test fails instead.
func Need(t *testing.T, what string, missing error) {
	t.Helper()
	if missing != nil && os.Getenv("CI") != "" {
		t.Fatalf("CI needs %s: %v", what, missing)
	} else if missing != nil {
		t.Skipf("this needs %s: %v", what, missing)
	}
}

// For starts a cluster that lasts as long as a test.
func For(t *testing.T, open Opener, osds int, flags ...string) *Cluster {
	t.Helper()
	for _, program := range []string{"ceph", "ceph-mon", "ceph-osd"} {
		_, err := exec.LookPath(program)
		Need(t, "the packages ceph-mon, ceph-osd and ceph-common", err)
	}
	c := Start(func(err error) { t.Fatal(err) }, open, osds, flags...)
	t.Cleanup(func() { c.In(t).Stop() })
	return c
}

// In returns the cluster for use in a subtest.
func (c *Cluster) In(t *testing.T) *Cluster {
	sub := *c
	sub.fail = func(err error) { t.Helper(); t.Fatal(err) }
	return &sub
}
