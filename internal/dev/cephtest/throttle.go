package cephtest

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"
)

// Throttle gives each OSD of the shard pool only a share of one core, until release is called. Many OSDs on few cores then add up
// as those on separate hosts do. It needs root.
func (c *Cluster) Throttle(share float64) (release func()) {
	const quota = 1000 // the fewest microseconds that Linux allows
	period, top := int(quota/share), "/sys/fs/cgroup"
	settings := [][2]string{{"cpu.max", fmt.Sprint(quota, " ", period)}}
	if _, err := os.Stat(top + "/cpu/cpu.cfs_quota_us"); err == nil { // version 1
		top, settings = top+"/cpu", [][2]string{{"cpu.cfs_period_us", fmt.Sprint(period)}, {"cpu.cfs_quota_us", fmt.Sprint(quota)}}
	}
	write := func(group, file, text string) error { return os.WriteFile(filepath.Join(group, file), []byte(text), 0) }
	groups := map[string]string{}
	for osd := range c.OSDs {
		pid := strconv.Itoa(c.pid(fmt.Sprint("osd.", osd)))
		groups[pid] = filepath.Join(top, "fta-osd-"+pid)
		c.check(os.Mkdir(groups[pid], 0o755))
		for _, setting := range append(settings, [2]string{"cgroup.procs", pid}) {
			c.check(write(groups[pid], setting[0], setting[1]))
		}
	}
	return func() {
		for pid, group := range groups {
			c.check(errors.Join(write(top, "cgroup.procs", pid), os.Remove(group)))
		}
	}
}

// ProcessorTime returns how much the OSDs of the shard pool have used together.
func (c *Cluster) ProcessorTime() (total time.Duration) {
	for osd := range c.OSDs {
		threads, err := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/schedstat", c.pid(fmt.Sprint("osd.", osd))))
		c.check(err)
		for _, thread := range threads {
			text, _ := os.ReadFile(thread) // a thread that has ended counts for nothing
			running, _, _ := strings.Cut(string(text), " ")
			nanoseconds, _ := strconv.ParseInt(running, 10, 64)
			total += time.Duration(nanoseconds)
		}
	}
	return total
}
