package mount

import (
	"fmt"
	"os"
	"strconv"
	"strings"
	"syscall"
)

// threadStatus returns the words of one field in a thread's status, or nil if the thread cannot be seen.
func threadStatus(thread uint32, field string) []string {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/task/%[1]d/status", thread))
	for line := range strings.Lines(string(status)) {
		if rest, is := strings.CutPrefix(line, field+":"); is {
			return strings.Fields(rest)
		}
	}
	return nil
}

// groupsOf returns a thread's supplementary groups, which FUSE does not pass on.
func groupsOf(thread uint32) (groups []uint32) {
	for _, word := range threadStatus(thread, "Groups") {
		if gid, err := strconv.ParseUint(word, 10, 32); err == nil {
			groups = append(groups, uint32(gid))
		}
	}
	return groups
}

// isBeingKilled reports whether a thread has had a signal that ends it. The kernel turns any such signal into a pending SIGKILL.
func isBeingKilled(thread uint32) bool {
	pending, _ := strconv.ParseUint(strings.Join(threadStatus(thread, "SigPnd"), ""), 16, 64)
	return pending&(1<<(syscall.SIGKILL-1)) != 0
}
