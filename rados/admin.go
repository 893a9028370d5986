package rados

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"nlda/internal/base/fault"
	"nlda/internal/base/pace"
	"nlda/internal/base/parallel"
	"nlda/internal/host/config"
	"nlda/internal/store"
)

// admin implements store.ClusterAdmin. It sends orders over a connection of its own, and sees their effects through the store's.
type admin struct {
	*client
	shards *shards
}

func (s *shards) Admin(ctx context.Context, user, keyring string) (store.ClusterAdmin, error) {
	other := *s.Ceph
	if user != "" {
		other.User, other.Keyring = user, ""
	}
	other.Keyring = cmp.Or(keyring, other.Keyring)
	c, err := connect(ctx, &config.Config{Ceph: &other, Timeout: config.Duration{Duration: s.timeout}})
	if err != nil {
		return nil, err
	}
	return &admin{c, s}, nil
}

func (a *admin) Close() { a.conn.Close() }

// order sends commands that change the cluster. Each waits for a new cluster map, so it sends many at once, in no particular order.
func (c *client) order(ctx context.Context, commands ...command) error {
	return parallel.Try(len(commands), 4*smallOps, func(i int) error {
		_, err := c.send(ctx, commands[i])
		if errors.Is(err, fault.Denied) {
			return fmt.Errorf("%w: give --ceph-user a user with mon 'allow *'", err)
		}
		return err
	})
}

// orderInTurn sends each command once the one before it has taken effect.
func (c *client) orderInTurn(ctx context.Context, commands ...command) error {
	for _, cmd := range commands {
		if err := c.order(ctx, cmd); err != nil {
			return err
		}
	}
	return nil
}

// pin returns the command that keeps a group on an OSD. Ceph drops a pin once its OSD is out, and one that agrees with CRUSH.
func pin(pg string, osd int32) command {
	return command{Prefix: "osd pg-upmap", PG: pg, ID: fmt.Appendf(nil, "[%d]", osd)}
}

func (c *client) setPool(setting, value string) command {
	return command{Prefix: "osd pool set", Pool: c.ShardPool, Var: setting, Val: value}
}

// awaitGroups waits until each of some groups is steady on its OSD, and will stay so.
//
// A group that has just been made on an OSD has read leases of no length until the next cluster map. It may answer by luck, and fall
// silent at the next call. So this makes one more map, and then calls the groups again.
func (a *admin) awaitGroups(ctx context.Context, osds map[int]int32) error {
	if err := a.awaitAnswers(ctx, osds); err != nil {
		return err
	}
	if err := errors.Join(a.order(ctx, a.markExpanding()), pace.Sleep(ctx, pollEvery)); err != nil {
		return err
	}
	if _, err := a.shards.refreshNow(ctx, slices.Collect(maps.Keys(osds))...); err != nil {
		return err
	}
	return a.awaitAnswers(ctx, osds)
}

// awaitAnswers waits until each of some groups is steady on its OSD, and frees those that fall silent on the way.
func (a *admin) awaitAnswers(ctx context.Context, osds map[int]int32) error {
	for progress, fewest := time.Now(), len(osds); ; {
		now, err := a.shards.refreshNow(ctx)
		if err != nil {
			return err
		}
		waiting, example := 0, 0
		for n, osd := range osds {
			if n >= len(now.Groups) || now.Groups[n].Home != osd || !now.Groups[n].steady() {
				waiting, example = waiting+1, n
			}
		}
		switch {
		case waiting == 0:
			return nil
		case waiting < fewest:
			progress, fewest = time.Now(), waiting
		case time.Since(progress) > a.timeout+repeerTries*repeerWait:
			return fault.Errorf(fault.Unavailable, "%d placement groups have not arrived, such as %s on %s: "+
				"see in `ceph status` whether an OSD is down or full, or recovery is turned off", waiting, now.from.pool.pgID(example), diskID(osds[example]))
		}
		if len(now.silent()) > 0 {
			_, _, err = a.Repeer(ctx)
		}
		if err := errors.Join(err, pace.Sleep(ctx, pollEvery/4)); err != nil {
			return err
		}
	}
}
