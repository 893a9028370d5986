// Package cephtest drives a real, throw-away Ceph cluster from deploy/ceph/dev-cluster, for tests and benchmarks.
package cephtest

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"time"
)

// The cluster's pools.
const (
	ShardPool   = "fta-shards"
	CatalogPool = "fta-catalog"
)

// timeout is far longer than anything should take. It only turns a hang into a failure.
const timeout = 3 * time.Minute

// Cluster is a running cluster. Its methods hand any failure to the function that it was started with.
type Cluster struct {
	Conf string
	OSDs int // the number of OSDs in the shard pool; the catalog's three are numbered after them

	dir   string
	admin *admin
	open  Opener
	fail  func(error)
	stop  func() error
}

// Start starts a cluster, passing flags to dev-cluster. The cluster stops when this process ends, however it ends. fail is
// called on any error, and must not return.
func Start(fail func(error), open Opener, osds int, flags ...string) *Cluster {
	c := &Cluster{OSDs: osds, open: open, fail: fail}
	var err error
	c.dir, c.stop, err = Keep("ceph", append([]string{strconv.Itoa(osds)}, flags...)...)
	c.check(err)
	c.Conf = filepath.Join(c.dir, "ceph.conf")
	if c.admin, err = startAdmin(c.Conf); err != nil {
		c.fail(errors.Join(err, c.stop()))
	}
	return c
}

// Stop stops the cluster, and removes its data.
func (c *Cluster) Stop() {
	c.admin.stop()
	c.check(c.stop())
}

func (c *Cluster) check(err error) {
	if err != nil {
		c.fail(err)
	}
}

// Run runs one of Ceph's programs on the cluster, and returns its output.
func (c *Cluster) Run(program string, args ...string) string {
	return c.run(program, append([]string{"--conf", c.Conf}, args...)...)
}

func (c *Cluster) run(program string, args ...string) string {
	ctx, cancel := context.WithTimeout(context.Background(), timeout)
	defer cancel()
	cmd := exec.CommandContext(ctx, program, args...)
	var stderr bytes.Buffer
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if said := "\n" + stderr.String(); err != nil || strings.Contains(said, "\nError") || strings.Contains(said, "\nInvalid") {
		c.fail(errors.Join(fmt.Errorf("%s %q: %s", program, args, &stderr), err))
	}
	return string(out)
}

// Ceph runs some lines of ceph commands for the monitor, and returns their output.
func (c *Cluster) Ceph(lines ...string) string { return c.ask(strings.Join(lines, "\n"), true) }

// Monitor sends JSON commands, one to a line, straight to the monitor. It is faster than the method Ceph, and can send commands that
// otherwise only a manager sends.
func (c *Cluster) Monitor(commands string) string { return c.ask(commands, false) }

func (c *Cluster) ask(commands string, inWords bool) string {
	var all strings.Builder
	for command := range strings.Lines(commands) {
		output, err := c.admin.ask(command, inWords)
		c.check(err)
		all.WriteString(output)
	}
	return all.String()
}

// Signal sends a signal to OSDs. After SIGSTOP it waits until all their threads have stopped, since a thread can still
// answer requests until then.
func (c *Cluster) Signal(sig syscall.Signal, osds ...int) {
	for _, osd := range osds {
		pid := c.pid(fmt.Sprint("osd.", osd))
		c.check(syscall.Kill(pid, sig))
		if sig == syscall.SIGSTOP {
			c.Until(fmt.Sprintf("osd.%d is stopped", osd), func() bool { return c.stopped(pid) })
		}
	}
}

// stopped reports whether every thread of a process is stopped.
func (c *Cluster) stopped(pid int) bool {
	threads, err := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/status", pid))
	c.check(err)
	for _, thread := range threads {
		// A thread that cannot be read has ended.
		if status, err := os.ReadFile(thread); err == nil && !bytes.Contains(status, []byte("\nState:\tT")) {
			return false
		}
	}
	return true
}

// TakeDown sends a signal that stops OSDs, and has Ceph mark them down.
func (c *Cluster) TakeDown(sig syscall.Signal, osds ...int) {
	c.Signal(sig, osds...)
	command, err := json.Marshal(map[string]any{"prefix": "osd down", "ids": words(osds)})
	c.check(err)
	c.Monitor(string(command))
}

// ShutDown stops OSDs in good order, so that even those that keep their data in memory can be started again.
func (c *Cluster) ShutDown(osds ...int) {
	var pids []int
	for _, osd := range osds {
		pids = append(pids, c.pid(fmt.Sprint("osd.", osd)))
	}
	c.Signal(syscall.SIGTERM, osds...)
	for _, pid := range pids {
		c.Until("an OSD has ended", func() bool {
			args, _ := os.ReadFile(fmt.Sprintf("/proc/%d/cmdline", pid)) // a process that has ended has none
			return len(args) == 0
		})
	}
}

// Rot changes a byte of an object directly on a BlueStore OSD's disk, without the OSD's knowledge. The object must be too
// large to be kept in the OSD's journal.
func (c *Cluster) Rot(namespace string, at Place) {
	object := c.Run("rados", "--pool", ShardPool, "--namespace", namespace, "--object-locator", at.Locator, "get", at.Name, "-")
	c.TakeDown(syscall.SIGKILL, at.OSD)
	disk, err := os.OpenFile(filepath.Join(c.dir, "data", fmt.Sprint("osd.", at.OSD), "block"), os.O_RDWR, 0)
	c.check(err)
	defer disk.Close()
	const seekData, page = 3, 4096
	chunk := make([]byte, 1<<20)
	for offset := int64(0); ; offset += int64(len(chunk)) {
		if offset, err = disk.Seek(offset, seekData); err != nil {
			break
		}
		n, _ := disk.ReadAt(chunk, offset) // a short read at the end of the disk is expected
		if i := bytes.Index(chunk[:n], []byte(object[:page])); i >= 0 {
			_, err := disk.WriteAt([]byte{^object[100]}, offset+int64(i)+100)
			c.check(errors.Join(err, disk.Sync()))
		}
	}
	c.Restart(at.OSD)
}

// Restart starts OSDs that were killed, and waits for the shard pool to be whole.
func (c *Cluster) Restart(osds ...int) {
	c.Boot(osds...)
	c.Settle()
}

// Boot starts OSDs that were stopped, and waits only until Ceph has them as up.
func (c *Cluster) Boot(osds ...int) {
	c.run(script("ceph"), append([]string{"start", c.dir}, words(osds)...)...)
}

// Thaw lets frozen OSDs go on, and waits for the shard pool to be whole.
func (c *Cluster) Thaw(osds ...int) {
	c.Signal(syscall.SIGCONT, osds...)
	c.Settle()
}

// Settle waits until every placement group of the shard pool answers, and none is being moved.
func (c *Cluster) Settle() {
	c.Until("the cluster has settled", func() bool { return !c.Moving() && c.answers() && !c.Moving() })
}

// answers reports whether every placement group of the shard pool answers a listing. If that takes long, it frees any that are silent,
// and reports false.
func (c *Cluster) answers() bool {
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	listed := make(chan error, 1)
	go func() {
		listed <- exec.CommandContext(ctx, "rados", "--conf", c.Conf, "--pool", ShardPool, "--namespace", "none", "ls").Run()
	}()
	for {
		select {
		case err := <-listed:
			return err == nil
		case <-time.After(2 * time.Second):
			if c.freeSilent(ctx) {
				return false
			}
		}
	}
}

// Moving reports whether any placement group is being copied to another OSD.
func (c *Cluster) Moving() bool {
	var stat struct {
		Moving int `json:"num_remapped_pgs"`
	}
	c.check(json.Unmarshal([]byte(c.Monitor(`{"prefix": "osd stat", "format": "json"}`)), &stat))
	return stat.Moving > 0
}

// Move runs commands that move placement groups between live OSDs, and waits for that to end.
func (c *Cluster) Move(lines ...string) {
	c.Ceph(lines...)
	c.Settle()
}

// Add starts more OSDs for the shard pool, six to a host, and returns their numbers.
func (c *Cluster) Add(osds int) (added []int) {
	for word := range strings.FieldsSeq(c.run(script("ceph"), "add", c.dir, strconv.Itoa(osds))) {
		if n, err := strconv.Atoi(strings.Trim(word, "osd.")); err == nil {
			added = append(added, n)
		}
	}
	return added
}

// WithoutMonitor kills the monitor, calls do, and starts the monitor again.
func (c *Cluster) WithoutMonitor(do func()) {
	c.check(syscall.Kill(c.pid("mon.a"), syscall.SIGKILL))
	do()
	c.run(script("ceph"), "start", c.dir, "mon")
}

// Clients returns the address of each client that is connected to the monitor as a cephx user.
func (c *Cluster) Clients(user string) (addresses []string) {
	var sessions []struct {
		User    string `json:"entity_name"`
		Address struct {
			Addr  string
			Nonce uint32
		} `json:"socket_addr"`
	}
	c.check(json.Unmarshal([]byte(c.Run("ceph", "daemon", "mon.a", "sessions")), &sessions))
	for _, s := range sessions {
		if s.User == user {
			addresses = append(addresses, fmt.Sprint(s.Address.Addr, "/", s.Address.Nonce))
		}
	}
	return addresses
}

func (c *Cluster) pid(daemon string) int {
	text, err := os.ReadFile(filepath.Join(c.dir, "run", daemon+".pid"))
	c.check(err)
	pid, err := strconv.Atoi(strings.TrimSpace(string(text)))
	c.check(err)
	return pid
}

// Until waits for something to come true. If that takes long, it frees any silent groups.
func (c *Cluster) Until(what string, holds func() bool) {
	const stuck = 25 * time.Second
	// Most checks start a program, which takes the processor away from the cluster, so they become rarer as time passes.
	for began, nudged := time.Now(), time.Now(); !holds(); time.Sleep(min(time.Second, time.Since(began)/2)) {
		if time.Since(began) > timeout {
			c.fail(fmt.Errorf("it never came true that %s", what))
		} else if time.Since(nudged) > stuck {
			ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
			c.freeSilent(ctx)
			cancel()
			nudged = time.Now()
		}
	}
}

// Place is where Ceph says that an object is.
type Place struct {
	Name, Locator string
	PG            string `json:"pgid"`
	OSD           int    `json:"acting_primary"`
}

// Places asks Ceph about every object in a namespace of the shard pool.
func (c *Cluster) Places(namespace string) (places []Place) {
	var questions strings.Builder
	for line := range strings.Lines(c.Run("rados", "--pool", ShardPool, "--namespace", namespace, "ls")) {
		name, locator, _ := strings.Cut(strings.TrimSpace(line), "\t")
		places = append(places, Place{Name: name, Locator: locator})
		fmt.Fprintf(&questions, `{"prefix": "osd map", "format": "json", "pool": %q, "object": %q, "nspace": %q}`+"\n", ShardPool, locator, namespace)
	}
	answers := json.NewDecoder(strings.NewReader(c.Monitor(questions.String())))
	for i := range places {
		c.check(answers.Decode(&places[i]))
	}
	return places
}

func words(numbers []int) (text []string) {
	for _, n := range numbers {
		text = append(text, strconv.Itoa(n))
	}
	return text
}
