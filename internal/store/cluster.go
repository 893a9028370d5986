package store

import (
	"context"
	"iter"
)

// Cluster is what a shard store on Ceph can do besides Shards. Its shards are in placement groups, which are numbered from 0.
// Each group is on one disk, and can be moved to another.
type Cluster interface {
	// Space returns the bytes in use, and how many more fit. Both are zero if the cluster does not tell.
	Space(ctx context.Context) (used, free int64, err error)
	// Problems says which settings are unfit for an archive, and how to fix each.
	Problems(ctx context.Context) ([]string, error)
	// Cautions returns the settings that will cost protection during maintenance.
	Cautions(ctx context.Context) ([]Caution, error)
	// CutOff says why this connection is of no use at present, or returns nil. A new one may do better. It does not block.
	CutOff() error

	// CheckGroups calls every group. Those that do not answer are in the next survey's Silent, and soon in that of other processes.
	CheckGroups(ctx context.Context) error
	// Layout asks the cluster where the groups are.
	Layout(ctx context.Context) (Layout, error)
	// ListGroup yields the shards in a group, without their sizes.
	ListGroup(ctx context.Context, group int) iter.Seq2[ShardInfo, error]
	// Vacate declares that this archive needs nothing more in a reserved group. It counts, by namespace, the shards of the other
	// archives in the pool that have not declared so. There are none once the group has been handed over.
	Vacate(ctx context.Context, group int) (others map[string]int, err error)

	// Admin connects as a cephx user who may change the cluster. An empty user or keyring is that of the config.
	Admin(ctx context.Context, user, keyring string) (ClusterAdmin, error)
}

// ClusterAdmin changes a cluster. After a failure, each call can be made again.
type ClusterAdmin interface {
	// GiveUp marks dead disks as lost, and makes their groups anew on others. It calls confirm before it changes anything.
	GiveUp(ctx context.Context, disks []DiskID, confirm func() error) error
	// Repeer makes the silent groups peer again, and waits for them. It returns those that were silent and those that still are.
	Repeer(ctx context.Context) (silent, left []SilentGroup, err error)
	// Prepare keeps the cluster from moving groups to the disks that are added from now on, and sets Layout.Expanding.
	Prepare(ctx context.Context) error
	// Reserve closes groups to new shards, so that they can be emptied and handed to other disks. It takes at most MaxReserved
	// groups for each of MaxReceivers disks. It may only be called while no group is reserved.
	Reserve(ctx context.Context, groups map[DiskID][]int) error
	// HandOver moves reserved groups to their new disks for good, with anything that is still in them, and waits until they answer.
	// It skips a group whose reservation is no longer the one in seen, and returns how many it has moved.
	HandOver(ctx context.Context, seen Layout, groups []int) (int, error)
	// Unreserve ends the reservations that are in seen, unless others have taken their place.
	Unreserve(ctx context.Context, seen Layout) error
	// Split raises the number of groups. Each new group stays on the disk of the group that it is split from.
	// Prepare ends a step that was cut short.
	Split(ctx context.Context, groups int) error
	// Finish clears Layout.Expanding.
	Finish(ctx context.Context) error
	Close()
}

// The limits of ClusterAdmin.Reserve.
const (
	MaxReceivers = 56
	MaxReserved  = 18
)

// Grouped is the survey of a Cluster.
type Grouped interface {
	GroupCount() int
	// Silent returns the groups that do not answer although the cluster has their disks as up.
	Silent() []SilentGroup
	// OutOfReach counts the groups that are down although their disks are up.
	OutOfReach() int
	// IsLeaving reports whether a shard's group is reserved for another disk.
	IsLeaving(Location) bool
}

// SilentGroup is a placement group that does not answer, although Ceph has its OSD as up.
type SilentGroup struct {
	Group string // Ceph's name for it, such as 1.2f
	Disk  string
}

// Caution is a risky setting, and how to change it.
type Caution struct{ Problem, Fix string }

// Layout says where a cluster's groups are.
type Layout struct {
	Groups []Group
	// Weights has the weight of each disk that the pool may use, whether it has a group or not.
	Weights map[DiskID]float64
	// Expanding says that an expansion has been prepared or begun, and has not ended.
	Expanding bool
}

// Group is one placement group.
type Group struct {
	Disk DiskID // where it last answered
	// Pinned says that it was put there, rather than mapped there by CRUSH. Steady says that it answers, and is not being moved.
	Pinned, Steady bool
	// ReservedFor is the disk that it is to be handed to, if any. Reservation differs each time that it is reserved.
	ReservedFor DiskID
	Reservation string
}
