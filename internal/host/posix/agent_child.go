package posix

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"strconv"
	"syscall"

	"golang.org/x/sys/unix"

	"nlda/internal/host/launch"
)

// ServeAsAgent returns at once, unless this process was started by an Agent. In that case it serves the Agent's requests,
// and then exits.
func ServeAsAgent() {
	launch.Serve()
	if len(os.Args) != 2 || os.Args[1] != agentCommand {
		return
	}
	// A service manager signals the children too, and a daemon that drains still needs them.
	signal.Ignore(syscall.SIGTERM, syscall.SIGINT, syscall.SIGHUP)
	hungUp := make(chan struct{})
	var c child
	conns, _ := strconv.Atoi(os.Getenv(connsVariable))
	for i := range conns {
		conn, err := newAgentConn(3 + i)
		if err == nil && i == 0 {
			err = c.setUp(conn)
		}
		if err != nil {
			os.Exit(1)
		}
		go func() {
			_ = c.serve(conn) // the daemon learns of any other failure from the exit
			hungUp <- struct{}{}
		}()
	}
	<-hungUp
	os.Exit(0)
}

type child struct {
	// noDir says why relative paths cannot be used.
	noDir error
}

func (c *child) setUp(conn *agentConn) error {
	var request agentRequest
	if _, err := receive(conn, &request); err != nil || request.Setup == nil {
		return cmp.Or(err, errors.ErrUnsupported)
	}
	err := become(request.Setup.User)
	if err != nil {
		err = fmt.Errorf("act as user %d: %w", request.Setup.User.UID, err)
	} else if dir := request.Setup.Dir; !filepath.IsAbs(dir) {
		c.noDir = fmt.Errorf("the working directory is not known: %w", unix.ENOENT)
	} else if dirErr := unix.Chdir(dir); dirErr != nil {
		c.noDir = fmt.Errorf("the daemon cannot enter the working directory %s: %w", dir, dirErr)
	} else {
		err = os.Setenv("PWD", dir) // so that os.Getwd returns the path as the user spelt it
	}
	unix.Umask(int(request.Setup.Umask & 0o777))
	sendErr := send(conn, &agentReply{Err: newAgentError(err)}, nil)
	return cmp.Or(sendErr, err)
}

// become permanently changes the user and group ids of all threads.
func become(u User) error {
	if os.Geteuid() == 0 {
		groups := make([]int, len(u.Groups))
		for i, gid := range u.Groups {
			groups[i] = int(gid)
		}
		groupsErr := syscall.Setgroups(groups)
		gidErr := syscall.Setgid(int(u.GID))
		uidErr := syscall.Setuid(int(u.UID))
		if err := cmp.Or(groupsErr, gidErr, uidErr); err != nil {
			return err
		}
	}
	var caps [2]unix.CapUserData
	capsErr := unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &caps[0])
	dumpErr := unix.Prctl(unix.PR_SET_DUMPABLE, 0, 0, 0, 0)
	err := cmp.Or(capsErr, dumpErr)
	if err == nil && (os.Geteuid() != int(u.UID) || u.UID != 0 && caps[0].Permitted|caps[1].Permitted != 0) {
		err = errors.New("the daemon's privileges cannot be shed")
	}
	return err
}

func (c *child) serve(conn *agentConn) error {
	for {
		var request agentRequest
		fds, err := receive(conn, &request)
		if err != nil {
			return err
		}
		var reply agentReply
		dirs := [2]Dir{Self.cwd(), Self.cwd()}
		for i, fd := range fds {
			dirs[i].fd, dirs[i].follows = fd, request.Follow
		}
		switch {
		case len(fds) == 0 && !filepath.IsAbs(request.Name) && c.noDir != nil:
			reply.err = c.noDir
		case request.Names != nil:
			reply.Many = dirs[0].carryOutEach(request, dirs[1])
		default:
			reply.err = carryOut(&request, dirs[0], dirs[1], &reply)
		}
		opened := reply.pack()
		for _, fd := range fds {
			if err := (File{fd: fd}).Close(); err != nil {
				reply.CloseErr = newAgentError(err)
			}
		}
		err = send(conn, &reply, opened)
		for _, fd := range opened {
			File{fd: fd}.Release()
		}
		if err != nil {
			return err
		}
	}
}

// carryOut does one operation in this process, on a directory or file. second is the other directory of an operation that has two.
func carryOut(r *agentRequest, dir, second Dir, reply *agentReply) (err error) {
	node := dir.Child(r.Name)
	switch r.Op {
	case opOpen:
		var f File
		f, err = dir.open(r.Name, int(r.Number), r.Perm)
		reply.fd, reply.Opened = f.fd, err == nil
	case opBelow:
		var below Dir
		below, err = dir.below(r.Name, int(r.Number))
		reply.fd, reply.Opened = below.fd, err == nil
	case opOpenToStore:
		var f File
		f, err = dir.openToRead(r.Name, ToStore, reply)
		reply.fd, reply.Opened = f.fd, err == nil
	case opLstatCached:
		reply.Stat, err = statCached(dir.fd, r.Name, dir.statFlags())
	case opReadSmall:
		err = dir.readSmall(r.Name, r.File, Reading(r.Yes), reply)
	case opCreateSmall:
		err = dir.createSmall(r.Name, r.File, reply)
	case opLstat:
		reply.Stat, err = dir.lstat(r.Name)
	case opLookUpAgain:
		dir.lookUpAgain(r.Name)
	case opReadlink:
		reply.Text, err = dir.Readlink(r.Name)
	case opMkdir:
		err = dir.Mkdir(r.Name, r.Perm)
	case opMknod:
		err = dir.Mknod(r.Name, r.Perm)
	case opSymlink:
		err = dir.Symlink(r.Name, r.Other)
	case opLink:
		err = dir.Link(r.Name, second, r.Other)
	case opRemove:
		err = dir.Remove(r.Name)
	case opRemoveDir:
		err = dir.RemoveDir(r.Name)
	case opMove:
		err = dir.move(second, r.Name, r.Other)
	case opStripe:
		reply.Value = dir.LayoutFor(r.Number)
	case opRename:
		err = dir.Rename(r.Name, r.Other, r.Yes)
	case opTruncate:
		err = dir.Truncate(r.Number)
	case opXattrs:
		reply.Xattrs, err = node.Xattrs()
	case opSetXattr:
		err = node.SetXattr(r.Other, r.Value)
	case opPassesOnACL:
		reply.Yes = dir.PassesOnACL()
	case opRestore:
		reply.setRestored(node.Restore(*r.Attrs))
	case opHas:
		reply.Yes = node.Has(*r.Attrs, *r.Stat)
	case opChmod:
		err = node.Chmod(r.Perm)
	case opSetTimes:
		err = node.SetTimes(r.Attrs.MTime, r.Attrs.Touch)
	case opMkdirAll:
		err = Self.MkdirAllSync(r.Name)
	case opAbsolute:
		reply.Text = Self.Absolute(r.Name)
	default:
		err = errors.ErrUnsupported
	}
	return err
}
