package workload

import (
	"cmp"
	"context"
	"maps"
	"math/bits"
	"runtime/metrics"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"nlda/internal/sim/catalogload"
	"nlda/internal/store"
)

// call is one call to the catalog, as the RADOS store would make it.
type call struct {
	partition       string
	kind            catalogload.Kind
	round           int
	rows, out, back int
	// window is how many rounds ago a swap's first row was read.
	window int
}

// recorder notes the calls to a table. Within inStep it holds each call until the whole process waits, and then lets all go at once. So
// the calls of one round are those that do not wait for each other.
type recorder struct {
	store.Table

	mu       sync.Mutex
	calls    []call
	round    int
	held     int
	gate     chan struct{}
	lastRead map[[2]string]int // by partition and key
}

func newRecorder(table store.Table) *recorder {
	return &recorder{Table: table, lastRead: map[[2]string]int{}}
}

// take returns the calls since it was last called.
func (r *recorder) take() []call {
	r.mu.Lock()
	defer r.mu.Unlock()
	calls := r.calls
	r.calls, r.round, r.lastRead = nil, 0, map[[2]string]int{}
	return calls
}

func (r *recorder) inStep(do func() error) error {
	r.mu.Lock()
	r.gate = make(chan struct{})
	r.mu.Unlock()
	done, idle := make(chan error), busyGoroutines()
	go func() { done <- do() }()
	for quiet := 0; ; {
		select {
		case err := <-done:
			r.release(nil)
			return err
		case <-time.After(50 * time.Microsecond):
		}
		busy := busyGoroutines()
		idle, quiet = min(idle, busy), quiet+1
		if busy > idle {
			quiet = 0
		} else if quiet >= 2 {
			r.release(make(chan struct{}))
			quiet = 0
		}
	}
}

// busyGoroutines counts the caller too, and any that stay in a system call for good, as a profiler does.
func busyGoroutines() uint64 {
	counts := []metrics.Sample{
		{Name: "/sched/goroutines/running:goroutines"}, {Name: "/sched/goroutines/runnable:goroutines"}, {Name: "/sched/goroutines/not-in-go:goroutines"},
	}
	metrics.Read(counts)
	return counts[0].Value.Uint64() + counts[1].Value.Uint64() + counts[2].Value.Uint64()
}

func (r *recorder) release(next chan struct{}) {
	r.mu.Lock()
	defer r.mu.Unlock()
	close(r.gate)
	r.gate, r.round, r.held = next, r.round+min(r.held, 1), 0
}

// await returns a call's round, once that has ended.
func (r *recorder) await() int {
	r.mu.Lock()
	round, gate := r.round, r.gate
	r.held++
	r.mu.Unlock()
	if gate != nil {
		<-gate
	}
	return round
}

func (r *recorder) note(c call, read ...[]byte) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.calls = append(r.calls, c)
	for _, key := range read {
		r.lastRead[[2]string{c.partition, string(key)}] = c.round
	}
}

// bytesOf counts keys twice, since RADOS has them in hex.
func bytesOf(rows ...store.Row) (n int) {
	for _, row := range rows {
		n += 2*len(row.Key) + len(row.Value)
	}
	return n
}

func (r *recorder) Get(ctx context.Context, partition string, keys ...[]byte) ([][]byte, error) {
	c := call{partition: partition, kind: catalogload.Read, round: r.await(), rows: len(keys)}
	values, err := r.Table.Get(ctx, partition, keys...)
	for i, value := range values {
		c.out += bytesOf(store.Row{Key: keys[i]})
		if value != nil {
			c.back += bytesOf(store.Row{Key: keys[i], Value: value})
		}
	}
	r.note(c, keys...)
	return values, err
}

func (r *recorder) Scan(ctx context.Context, partition string, from, to []byte) ([]store.Row, error) {
	round := r.await()
	rows, err := r.Table.Scan(ctx, partition, from, to)
	r.note(call{partition: partition, kind: catalogload.Read, round: round, rows: len(rows), back: bytesOf(rows...)})
	return rows, err
}

func (r *recorder) Apply(ctx context.Context, batches ...store.Batch) ([]bool, error) {
	round := r.await()
	applied, err := r.Table.Apply(ctx, batches...)
	var emptied []string
	for _, b := range batches {
		c := call{partition: b.Partition, kind: catalogload.Write, round: round, rows: len(b.If) + len(b.Set), out: bytesOf(b.If...) + bytesOf(b.Set...)}
		if len(b.If) > 0 {
			r.mu.Lock()
			if read, ok := r.lastRead[[2]string{b.Partition, string(b.If[0].Key)}]; ok {
				c.window = round - read
			}
			r.mu.Unlock()
			c.kind = catalogload.Swap
		}
		r.note(c)
		if !slices.ContainsFunc(b.Set, func(row store.Row) bool { return row.Value != nil }) {
			emptied = append(emptied, b.Partition)
		}
	}
	r.tidy(ctx, emptied)
	return applied, err
}

// tidy has the calls with which the RADOS store removes a partition that a write has left empty.
func (r *recorder) tidy(ctx context.Context, partitions []string) {
	for _, kind := range []catalogload.Kind{catalogload.Read, catalogload.Swap} {
		if len(partitions) == 0 {
			return
		}
		round := r.await()
		partitions = slices.DeleteFunc(partitions, func(partition string) bool {
			r.note(call{partition: partition, kind: kind, round: round, rows: 1})
			rows, _ := r.Table.Scan(ctx, partition, nil, nil) // it is in memory
			return len(rows) > 0
		})
	}
}

// naming turns the partitions of one run into those of any run.
type naming struct {
	// shared has names for the partitions of the directories that all users have above them.
	shared map[string]string
	// highest has the highest digit seen in each family whose names have only one.
	highest map[string]uint64
}

func (n naming) learn(calls []call) {
	for _, c := range calls {
		if family, rest, _ := strings.Cut(c.partition, "/"); len(rest) == 1 {
			digit, _ := strconv.ParseUint(rest, 16, 8) // any other name counts as 0
			n.highest[family] = max(n.highest[family], digit)
		}
	}
}

func (n naming) of(partition string) (pattern string, spread int) {
	family, rest, inFamily := strings.Cut(partition, "/")
	_, notHex := strconv.ParseUint(rest, 16, 16)
	switch {
	case !inFamily || n.shared[partition] != "":
		return cmp.Or(n.shared[partition], partition), 1
	case notHex != nil:
		return family + "/*", 0
	case len(rest) == 1:
		return family + "/*", 1 << bits.Len64(n.highest[family])
	}
	return family + "/*", 1 << (4 * len(rest))
}

// summarize joins the like calls of each round. like has the tree, the command and its files.
func (n naming) summarize(like catalogload.Calls, calls []call) (all catalogload.Recording) {
	sums := map[catalogload.Calls]*catalogload.Calls{}
	for _, c := range calls {
		key := like
		key.Kind = c.kind
		if like.Command != catalogload.Collect {
			key.Round = c.round
		}
		// Whoever fails to advance the revision does not try again.
		key.Partition, key.Spread = n.of(c.partition)
		if key.Spread == 1 && c.partition != "revision" && like.Command != catalogload.Poll {
			key.Window = c.window
		}
		if sums[key] == nil {
			sums[key] = new(key)
		}
		sum := sums[key]
		sum.Count, sum.Rows, sum.Out, sum.Back = sum.Count+1, sum.Rows+c.rows, sum.Out+c.out, sum.Back+c.back
	}
	for sum := range maps.Values(sums) {
		mean := func(total int) int { return (total + sum.Count/2) / sum.Count }
		sum.Rows, sum.Out, sum.Back = mean(sum.Rows), mean(sum.Out), mean(sum.Back)
		all = append(all, *sum)
	}
	slices.SortFunc(all, func(a, b catalogload.Calls) int {
		return cmp.Or(a.Round-b.Round, cmp.Compare(a.Partition, b.Partition), cmp.Compare(a.Kind, b.Kind), a.Window-b.Window)
	})
	return all
}
