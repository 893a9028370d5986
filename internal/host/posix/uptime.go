package posix

import (
	"time"

	"golang.org/x/sys/unix"
)

// Uptime returns the host's boot id and the time since that boot, including time spent suspended. The id is empty if either
// is unknown.
func Uptime() (boot string, since time.Duration) {
	var t unix.Timespec
	if unix.ClockGettime(unix.CLOCK_BOOTTIME, &t) != nil {
		return "", 0
	}
	return bootID(), time.Duration(t.Nano())
}
