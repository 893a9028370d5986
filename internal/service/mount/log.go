package mount

import (
	"log/slog"
	"sync"
	"time"

	"nlda/fta"
)

// A Log has at most maxLines of problems in each logPeriod, and each only once. A program that tries every page of a lost file would
// otherwise fill the disk.
const (
	logPeriod = time.Minute
	maxLines  = 1000
)

// Log is a mount's log.
type Log struct {
	*slog.Logger

	mu     sync.Mutex
	since  time.Time
	logged map[string]bool
}

// admits reports whether a line on a subject may be written now.
func (l *Log) admits(subject string) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if time.Since(l.since) > logPeriod {
		l.since, l.logged = time.Now(), map[string]bool{}
	}
	if l.logged[subject] || len(l.logged) == maxLines {
		return false
	}
	l.logged[subject] = true
	if len(l.logged) == maxLines {
		l.Warn("there are too many problems to log: the rest of this minute's are left out")
	}
	return true
}

func (l *Log) failure(op, path string, uid uint32, err error) {
	if l.admits(op + path) {
		l.Error("a request has failed", "op", op, "path", path, "uid", uid, "error", err)
	}
}

// Event is for fta.FSOptions.OnEvent.
func (l *Log) Event(e fta.Event) {
	if e.Err != nil && l.admits(string(e.Kind)+e.Path) {
		l.Warn(string(e.Kind), "path", e.Path, "error", e.Err)
	}
}

// Failover is for a call that has left a daemon.
func (l *Log) Failover(err error) {
	if l.admits(err.Error()) {
		l.Warn("going on with the next daemon", "error", err)
	}
}
