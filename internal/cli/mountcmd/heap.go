package mountcmd

import (
	"context"
	"runtime/metrics"
	"time"

	"nlda/internal/base/pace"
	"nlda/internal/cli/app"
)

// leastHeap is what a mount gets besides any command's heap.
const leastHeap = 64 << 20

// keepHeapLimited moves the heap's limit with what is in use, until ctx ends. That follows what users have open, and the directories that
// the kernel remembers. Under a fixed limit the garbage collector could come to run all the time.
func keepHeapLimited(ctx context.Context) {
	live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	for err := ctx.Err(); err == nil; err = pace.Sleep(ctx, time.Second) {
		metrics.Read(live)
		app.LimitHeap(max(leastHeap, int64(live[0].Value.Uint64())*3/2))
	}
}
