package jobs

import (
	"context"

	"nlda/internal/catalog"
)

// Load counts the work that the daemons have.
type Load struct {
	Daemons int
	// Open counts the jobs that have not ended, by state. It has a key for every state that such a job can be in.
	Open map[State]int
	// WaitingUnits counts the units that could be claimed now.
	WaitingUnits int64
}

// ReadLoad counts the daemons, and the open jobs of all users.
func ReadLoad(ctx context.Context, c *catalog.Catalog) (Load, error) {
	daemons, err := c.Daemons().Alive(ctx)
	if err != nil {
		return Load{}, err
	}
	load := Load{Daemons: len(daemons), Open: map[State]int{Queued: 0, Running: 0, Paused: 0, Cancelling: 0}}
	for j, err := range c.Jobs().List(ctx, false) {
		if err != nil {
			return Load{}, err
		}
		load.Open[describeJob(j, daemons).State]++
		if !j.Cancelled && !j.Paused() {
			load.WaitingUnits += j.Units - j.Next + int64(len(j.Again))
		}
	}
	return load, nil
}
