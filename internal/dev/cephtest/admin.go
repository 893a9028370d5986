package cephtest

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os/exec"
	"sync"
	"time"
)

// adminProgram answers each line of JSON on its standard input with another. It does what the program ceph does, with the same
// library, but starts and connects only once. Starting ceph takes far longer than any of the commands.
const adminProgram = `
import contextlib, io, json, shlex, sys
import ceph_argparse, rados

with rados.Rados(conffile=sys.argv[1]) as cluster:
    signatures = None
    for line in sys.stdin:
        request = json.loads(line)
        command = request["Command"]
        if request["InWords"]:
            if not signatures:
                described = cluster.mon_command('{"prefix": "get_command_descriptions"}', b"")[1]
                signatures = ceph_argparse.parse_json_funcsigs(described.decode(), "cli")
            with contextlib.redirect_stderr(io.StringIO()) as said:
                parsed = ceph_argparse.validate_command(signatures, shlex.split(command))
            if not parsed:
                print(json.dumps({"Code": -1, "Status": said.getvalue()}), flush=True)
                continue
            command = json.dumps(dict(parsed, format="json"))
        code, output, status = cluster.mon_command(command, b"")
        print(json.dumps({"Code": code, "Output": output.decode(), "Status": status}), flush=True)
`

// admin is a client that stays connected to the monitor. It is safe for concurrent use.
type admin struct {
	mu       sync.Mutex
	cmd      *exec.Cmd
	requests io.WriteCloser
	replies  *json.Decoder
	stderr   bytes.Buffer
}

func startAdmin(conf string) (*admin, error) {
	a := &admin{cmd: exec.Command("/usr/bin/python3", "-c", adminProgram, conf)}
	a.cmd.Stderr = &a.stderr
	requests, inErr := a.cmd.StdinPipe()
	replies, outErr := a.cmd.StdoutPipe()
	a.requests, a.replies = requests, json.NewDecoder(replies)
	return a, errors.Join(inErr, outErr, a.cmd.Start())
}

// ask sends one command, which is JSON or, if inWords, as it would be typed after ceph.
func (a *admin) ask(command string, inWords bool) (output string, err error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	defer time.AfterFunc(timeout, func() { _ = a.cmd.Process.Kill() }).Stop()
	var reply struct {
		Code           int
		Output, Status string
	}
	if err = json.NewEncoder(a.requests).Encode(map[string]any{"Command": command, "InWords": inWords}); err == nil {
		err = a.replies.Decode(&reply)
	}
	if err != nil {
		a.stop()
		return "", fmt.Errorf("ceph %.200q: no answer: %w: %s", command, err, &a.stderr)
	} else if reply.Code != 0 {
		return "", fmt.Errorf("ceph %.200q: error %d: %s", command, reply.Code, reply.Status)
	}
	return reply.Output, nil
}

// stop ends the client. It may be called again.
func (a *admin) stop() {
	_ = a.cmd.Process.Kill() // it may have ended
	_ = a.cmd.Wait()
}
