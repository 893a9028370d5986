package posix

import (
	"time"

	"golang.org/x/sys/unix"
)

// Uptime returns the id of this boot of the host, and how long ago it was, sleep included. The id is empty if either is unknown.
func Uptime() (boot string, since time.Duration) {
	var t unix.Timespec
	if unix.ClockGettime(unix.CLOCK_BOOTTIME, &t) != nil {
		return "", 0
	}
	return bootID(), time.Duration(t.Nano())
}
