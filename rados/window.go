package rados

import (
	"context"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"
)

// window limits the operations in flight. An operation that takes longer than long stops counting, so that operations that wait
// for a dead OSD cannot block the rest.
type window struct {
	size int64
	room *semaphore.Weighted
	long time.Duration
}

func newWindow(size int64, long time.Duration) *window {
	return &window{size, semaphore.NewWeighted(size), long}
}

// enter waits for room, and returns the function that gives it back.
func (w *window) enter(ctx context.Context, weight int64) (leave func(), err error) {
	weight = min(weight, w.size)
	if err := w.room.Acquire(ctx, weight); err != nil {
		return nil, err
	}
	release := sync.OnceFunc(func() { w.room.Release(weight) })
	timer := time.AfterFunc(w.long, release)
	return func() {
		timer.Stop()
		release()
	}, nil
}
