package fta

import (
	"context"

	"nlda/internal/ops/setup"
)

// InitOptions describes a new archive. See [setup.InitOptions].
type InitOptions = setup.InitOptions

// CephOptions says where in a Ceph cluster a new archive goes. See [setup.CephOptions].
type CephOptions = setup.CephOptions

// Created says where a new archive's config and keyring are. See [setup.Created].
type Created = setup.Created

// AddOptions describes new local disks. See [setup.AddOptions].
type AddOptions = setup.AddOptions

// Init makes an empty archive. It refuses folders that hold anything, and after a failure takes back what it made.
func Init(ctx context.Context, opts InitOptions) (Created, error) {
	return setup.Init(ctx, opts)
}

// AddDisks labels new local disks, adds them to the config file, and returns their ids. They are used from the next Open.
func (a *Archive) AddDisks(ctx context.Context, opts AddOptions) (ids []string, err error) {
	return setup.AddDisks(ctx, a.handle.Load(), opts)
}
