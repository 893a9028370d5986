package main

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"time"

	"nlda/internal/base/parallel"
)

// daemons starts n daemons, and returns the address of the first. stop drains them all, and returns the highest peak memory
// that any of them had.
func (w workspace) daemons(n int, args ...string) (server string, stop func() (peakMiB int64, err error), err error) {
	var all []*exec.Cmd
	stop = func() (peak int64, err error) {
		for _, d := range all {
			err = errors.Join(err, d.Process.Signal(syscall.SIGTERM), d.Wait())
			peak = max(peak, peakOf(d))
		}
		return peak, err
	}
	for i := range n {
		socket := w.path(fmt.Sprint("n", i))
		d := exec.Command(*binary, append([]string{"-q", "serve", "--config", w.path("store"), "--name", fmt.Sprint("n", i), "--listen", "unix:" + socket}, args...)...)
		d.Stderr = os.Stderr
		if err = d.Start(); err == nil {
			all = append(all, d)
			for began := time.Now(); time.Since(began) < time.Minute; time.Sleep(20 * time.Millisecond) {
				if _, err = os.Stat(socket); err == nil {
					break
				}
			}
		}
		if err != nil {
			_, stopErr := stop()
			return "", nil, errors.Join(err, stopErr)
		}
	}
	return "unix:" + w.path("n0"), stop, nil
}

// initServed makes an archive whose daemons keep their audit lines off the screen.
func (w workspace) initServed(args ...string) error {
	_, err := w.steps(append(fta("init", "store"), args...))
	if err == nil {
		_, err = w.step(false, "sh", "-c", `printf '[serve]\naudit_log = "audit"\n' >>store/fta.toml`)
	}
	return err
}

// daemonScaling times a job on one file, first with one daemon and then with three. Each daemon has a bandwidth limit,
// which stands for its mover's network link, since links are what more movers would add.
func (w workspace) daemonScaling(name string) error {
	const rate = "32MiB"
	var seconds [2][2]float64
	for i, n := range []int{1, 3} {
		if err := w.initServed("--shard-size=64K"); err != nil {
			return err
		}
		server, stop, err := w.daemons(n, "--bwlimit", rate)
		if err != nil {
			return err
		}
		job := func(args string) []string {
			return []string{"sh", "-ec", `export FTA_SERVER=$1; id=$("$0" ` + args + ` --detach); "$0" -q job wait $id`, *binary, server}
		}
		costs, err := w.steps([]string{"true"}, job("put src /"), job("get /src out"), []string{"diff", "-r", "src", "out/src"})
		_, stopErr := stop()
		if errors.Join(err, stopErr) != nil {
			return errors.Join(err, stopErr)
		}
		seconds[i] = [2]float64{costs[1].seconds, costs[2].seconds}
		if _, err := w.step(false, "rm", "-r", "store", "out"); err != nil {
			return err
		}
	}
	fmt.Printf("%s, with each daemon capped at %s a second:\n", name, rate)
	for way, word := range []string{"put", "get"} {
		fmt.Printf("  %s: one %.1f s, three %.1f s: %.2f times as fast\n", word, seconds[0][way], seconds[1][way], seconds[0][way]/seconds[1][way])
	}
	return nil
}

// asUser returns a command that runs a line of shell as the given user, with FTA_SERVER set and the binary as $0.
func (w workspace) asUser(uid int, server, line string) []string {
	return []string{"setpriv", fmt.Sprint("--reuid=", uid), fmt.Sprint("--regid=", uid), "--clear-groups", "env", "FTA_SERVER=" + server, "sh", "-ec", line, w.path("fta")}
}

// openToUsers makes an archive and a workspace that any user can write to.
func (w workspace) openToUsers() error {
	err := w.initServed()
	if err == nil {
		_, err = w.step(false, "sh", "-ec", `cp "$0" fta; chmod -R a+rX src fta; chmod 1777 .; "$0" chmod 1777 /`, *binary)
	}
	return err
}

// manyClients has fifty clients of five users put, get and compare the input at the same time.
func (w workspace) manyClients(name string) error {
	const clients = 50
	if err := w.openToUsers(); err != nil {
		return err
	}
	server, stop, err := w.daemons(1)
	if err != nil {
		return err
	}
	began := time.Now()
	err = parallel.Try(clients, clients, func(i int) error {
		line := strings.ReplaceAll(`"$0" -q put src /N; "$0" -q get /N/src N; diff -r src N/src; rm -r N`, "N", fmt.Sprint("c", i))
		_, err := w.step(false, w.asUser(4000+i%5, server, line)...)
		return err
	})
	peak, stopErr := stop()
	if err == nil {
		fmt.Printf("%d clients, each with %s in and out: %.1f s, and the daemon's peak is %d MiB\n", clients, name, time.Since(began).Seconds(), peak)
	}
	return errors.Join(err, stopErr)
}

// daemonOverhead compares a command that opens the archive itself with the same command run by a user through a daemon.
func (w workspace) daemonOverhead(name string) error {
	var seconds [2][2][]float64
	for range *rounds {
		for served := range 2 {
			if err := w.openToUsers(); err != nil {
				return err
			}
			server, stop, err := w.daemons(1)
			if err != nil {
				return err
			}
			put, get := fta("put", "src", "/"), fta("get", "/src", "out")
			if served == 1 {
				put, get = w.asUser(4000, server, `"$0" -q put src /`), w.asUser(4000, server, `"$0" -q get /src out`)
			}
			costs, err := w.steps([]string{"true"}, put, get, []string{"diff", "-r", "src", "out/src"})
			_, stopErr := stop()
			_, cleanErr := w.step(false, "rm", "-rf", "store", "out")
			if errors.Join(err, stopErr, cleanErr) != nil {
				return errors.Join(err, stopErr, cleanErr)
			}
			for way := range 2 {
				seconds[served][way] = append(seconds[served][way], costs[1+way].seconds)
			}
		}
	}
	fmt.Printf("%s:\n", name)
	for way, word := range []string{"put", "get"} {
		own, served := median(seconds[0][way]), median(seconds[1][way])
		fmt.Printf("  %s: by itself %.2f s, through a daemon %.2f s: %.2f times as long\n", word, own, served, served/own)
	}
	return nil
}
