package rados

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"nlda/internal/base/pace"
	"nlda/internal/store"
	"nlda/rados/internal/librados"
)

const pollEvery = time.Second

// watcher keeps a survey current, from its first use on. It cancels the operations on placement groups that have become
// unreachable, which in a pool without replicas would otherwise wait for ever.
type watcher struct {
	*client
	current atomic.Pointer[survey]

	// trackerLock is held to use the tracker. It is a channel so that a wait for it can be cancelled.
	trackerLock chan struct{}
	tracker     *tracker
	alive       context.Context
	stop        context.CancelFunc
	running     sync.WaitGroup

	mu       sync.Mutex
	topology topology
	silent   map[int32]bool // OSDs that have let an operation time out, and not answered since
	waiting  map[*waiter]bool
	doubted  map[int]bool // groups that are being pinged
	suspects []int        // groups that have not answered a ping, and that the tracker has yet to hear of
}

type waiter struct {
	key key
	end context.CancelCauseFunc
}

func newWatcher(c *client) *watcher {
	w := &watcher{
		client: c, trackerLock: make(chan struct{}, 1), tracker: newTracker(c),
		silent: map[int32]bool{}, waiting: map[*waiter]bool{}, doubted: map[int]bool{},
	}
	w.alive, w.stop = context.WithCancel(context.Background())
	return w
}

func (w *watcher) close() {
	w.stop()
	w.running.Wait()
}

func (w *watcher) survey(ctx context.Context) (*survey, error) {
	if w.current.Load() == nil {
		if err := w.refresh(ctx); err != nil {
			return nil, err
		}
	}
	return w.current.Load(), ctx.Err()
}

// timelySurvey is survey for the start of a piece of work. If the survey is overdue, it waits for the update that is under way.
// Operations on single shards do not, since their callers would take the wait for a slow disk.
func (w *watcher) timelySurvey(ctx context.Context) (*survey, error) {
	if w.tracker.overdue() {
		select {
		case w.trackerLock <- struct{}{}:
			<-w.trackerLock
		case <-ctx.Done():
		}
	}
	return w.survey(ctx)
}

func (w *watcher) refresh(ctx context.Context) error { return w.refreshAfter(ctx, func(*tracker) {}) }

// refreshNow is refresh, but probes the groups that have not answered even if they were probed recently. It probes the suspects too.
func (w *watcher) refreshNow(ctx context.Context, suspects ...int) (*survey, error) {
	err := w.refreshAfter(ctx, func(t *tracker) { t.nextProbe, t.suspects = time.Time{}, append(t.suspects, suspects...) })
	return w.current.Load(), err
}

func (w *watcher) refreshAfter(ctx context.Context, prepare func(*tracker)) error {
	select {
	case w.trackerLock <- struct{}{}:
		defer func() { <-w.trackerLock }()
	case <-ctx.Done():
		return ctx.Err()
	}
	defer w.tracker.expires.Store(nil) // only once the new survey is in use
	prepare(w.tracker)
	changed, err := w.tracker.update(ctx)
	if !changed {
		return err
	}
	first := w.current.Load() == nil
	w.change(func() { w.topology = w.tracker.topology })
	if first {
		w.running.Go(w.poll)
	}
	return nil
}

func (w *watcher) poll() {
	for reported := (time.Time{}); pace.Sleep(w.alive, pollEvery) == nil; {
		// Each report saves the group map, and a host that stalls has thousands of groups.
		if time.Since(reported) > firstProbeWait && w.reportSuspects() {
			reported = time.Now()
		} else {
			_ = w.refresh(w.alive) // while the monitors do not answer, the last survey stays in use
		}
	}
}

// change calls apply to update the watcher's state, makes a new survey, and cancels the operations on groups that are now
// unreachable.
func (w *watcher) change(apply func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	apply()
	s := newSurvey(w.topology, w.Namespace, w.silent)
	w.current.Store(s)
	for op := range w.waiting {
		op.check(s)
	}
}

func (op *waiter) check(s *survey) {
	if d := s.holderOf(s.groupOf(op.key)); d.State != store.Up {
		op.end(fmt.Errorf("%w: %s", store.ErrDiskDown, d.Reason))
	}
}

// guard runs an operation on the placement group of a key. It returns store.ErrDiskDown if the group is or becomes unreachable,
// or if the operation times out. If the operation timed out although the group answers a ping, the error is errNoAnswer too.
func (w *watcher) guard(ctx context.Context, k key, call func(context.Context) error) error {
	if _, err := w.survey(ctx); err != nil {
		return err
	}
	guarded, end := context.WithCancelCause(ctx)
	defer end(nil)
	op := &waiter{k, end}
	w.mu.Lock()
	w.waiting[op] = true
	op.check(w.current.Load())
	w.mu.Unlock()

	began := time.Now()
	err := w.within(guarded, w.ShardTimeout.Duration, "the Ceph pool "+w.ShardPool, call)

	w.mu.Lock()
	delete(w.waiting, op)
	w.mu.Unlock()
	switch {
	case err != nil && ctx.Err() == nil && guarded.Err() != nil:
		return context.Cause(guarded)
	case err != nil && ctx.Err() != nil && time.Since(began) >= w.HedgeAfter.Duration: // the caller has turned to other shards
		w.doubt(w.current.Load().groupOf(k))
	case errors.Is(err, errNoAnswer):
		if !w.answers(ctx, librados.Object{Name: "ping", Locator: k.String()}, w.pingTimeout()) && ctx.Err() == nil {
			w.markSilent(k)
			return fmt.Errorf("%w: %s", store.ErrDiskDown, err.Error())
		}
		return fmt.Errorf("%w: %w", store.ErrDiskDown, err)
	}
	return err
}

// pingTimeout is long enough for a working OSD to say whether it has an object.
func (w *watcher) pingTimeout() time.Duration { return min(w.ShardTimeout.Duration, firstProbeWait) }

func (w *watcher) answers(ctx context.Context, o librados.Object, limit time.Duration) bool {
	err := w.within(ctx, limit, "", func(ctx context.Context) error {
		_, err := w.shardPool.Size(ctx, o)
		return err
	})
	return err == nil || errors.Is(err, syscall.ENOENT)
}

// markSilent treats the OSD that has a key as down until it answers again, so that only one operation has to wait for the
// time-out. If another group of the OSD answers, it treats only the key's group so.
func (w *watcher) markSilent(k key) {
	s := w.current.Load()
	n := s.groupOf(k)
	osd, fresh := s.Groups[n].Home, false
	w.change(func() { fresh, w.silent[osd] = !w.silent[osd], true })
	if !fresh {
		return
	}
	w.running.Go(func() {
		defer w.change(func() { delete(w.silent, osd) })
		for w.alive.Err() == nil {
			if w.neighbourAnswers(s, n) {
				w.suspect(n)
			}
			answered := w.answers(w.alive, librados.Object{Name: "ping", Locator: k.String()}, w.ShardTimeout.Duration)
			now := w.current.Load()
			if g := now.Groups[now.groupOf(k)]; answered || g.Target != osd || !g.Answered {
				return
			}
			select { // the ping may have failed at once, so pause before the next
			case <-w.alive.Done():
			case <-time.After(pollEvery):
			}
		}
	})
}

// neighbourAnswers reports whether one of the other groups on a group's OSD answers. It chooses that group at random.
func (w *watcher) neighbourAnswers(s *survey, group int) bool {
	hashes := s.hashesByOSD()[s.Groups[group].Home]
	other := groupOf(hashes[rand.IntN(len(hashes))], len(s.Groups))
	for i := 0; other == group && i < len(hashes); i++ {
		other = groupOf(hashes[i], len(s.Groups))
	}
	return other != group && w.answers(w.alive, w.pingOf(other, len(s.Groups)), w.pingTimeout())
}

// pingOf returns an object that does not exist, in one of so many groups.
func (c *client) pingOf(group, groups int) librados.Object {
	return librados.Object{Name: "ping", Locator: c.shardKeys.of(group, groups).String()}
}
