package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	"nlda/internal/base/pace"
	"nlda/internal/catalog"
	"nlda/internal/catalog/pass"
	"nlda/internal/catalog/rowstore"
	"nlda/internal/store/sqltable"
)

// scrubScaling times a scheduled scrub of one archive, first with one daemon and then with three. Each daemon's upkeep has a
// bandwidth limit, which is low enough that the processor does not matter.
func (w workspace) scrubScaling(name string) error {
	const rate = "2MiB"
	if err := w.initServed("--disks=6", "--data-shards=4", "--parity-shards=2", "--shard-size=32K"); err != nil {
		return err
	}
	// A daemon looks for work four times in each interval, so a short one keeps the wait for that out of the figure.
	schedule := `printf 'scrub_every = "1s"\nupkeep_bwlimit = "` + rate + `"\n' >>store/fta.toml`
	if _, err := w.steps([]string{"sh", "-c", schedule}, fta("put", "src", "/")); err != nil {
		return err
	}
	table, err := sqltable.Open(w.path("store/catalog"), time.Minute)
	if err != nil {
		return err
	}
	defer table.Close()
	var seconds [2]float64
	for i, n := range []int{1, 3} {
		if seconds[i], err = w.timeScrub(pass.New(rowstore.Store{Table: table}), n); err != nil {
			return err
		}
	}
	fmt.Printf("a scrub of %s, with each daemon's upkeep capped at %s a second:\n", name, rate)
	fmt.Printf("  one %.1f s, three %.1f s: %.2f times as fast\n", seconds[0], seconds[1], seconds[0]/seconds[1])
	return nil
}

// timeScrub starts daemons, and returns the time from the beginning of their first pass to its end.
func (w workspace) timeScrub(passes *pass.Store, daemons int) (seconds float64, err error) {
	ctx, cancel := context.WithTimeout(context.Background(), 10*time.Minute)
	defer cancel()
	before, err := passes.State(ctx, catalog.ScrubPass(false))
	if err != nil {
		return 0, err
	} else if before.Unfinished.Number != 0 {
		return 0, errors.New("an earlier daemon has left a pass unfinished")
	}
	_, stop, err := w.daemons(daemons)
	if err != nil {
		return 0, err
	}
	now := before
	for err == nil && now.Whole == before.Whole {
		if err = pace.Sleep(ctx, 20*time.Millisecond); err == nil {
			now, err = passes.State(ctx, catalog.ScrubPass(false))
		}
	}
	seconds = time.Since(now.Whole.Began).Seconds()
	_, stopErr := stop()
	return seconds, errors.Join(err, stopErr)
}
