package slurm

import (
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"nlda/fta"
	"nlda/internal/dev/treetest"
)

var testJob = Job{ID: "42", User: "me", ArrayID: "40", TaskID: "2", Name: "a run", Dir: "/work"}

func paths(s Staging) (text string) {
	for _, t := range s.In {
		text += fmt.Sprint("get ", t.Sources, " ", t.Dest, "; ")
	}
	for _, t := range s.Out {
		text += fmt.Sprint("put ", t.Sources, " ", t.Dest, "; ")
	}
	return text
}

func TestDirectives(t *testing.T) {
	for script, want := range map[string]string{
		"#!/bin/sh\n\n#SBATCH -N2\n#BB_LUA fta get /a /b put /c /d\n":          "get [/a] /b; put [/c] /d; ",
		"#BB_LUA fta put '/a b/%j' \"/100%%j\" # why\r\n#BB_LUA fta get /c /d": "get [/c] /d; put [/a b/42] /100%j; ",
		"#BB_LUA fta put %d/%a /%u/%x-%A":                                      "put [/work/2] /me/a run-40; ",
		"#BB_LUA fta get /a /b\ntrue\n#BB_LUA fta put /c /d":                   "get [/a] /b; ",
		"#BB_LUA fta get /a \\\n\n#BB_LUA  /b \\\n#BB_LUA put /c /d\n":         "get [/a] /b; put [/c] /d; ",
		"#BB_LUA fta get '/a \\\n#BB_LUA   b' /c\\\n#BB_LUA/d\n":               "get [/a b] /c/d; ",
		"#BB_LUA fta get /a \\\n#SBATCH -N2\n#BB_LUA /b\n":                     "line 1 of the job's script: get needs a source",
		"#BB_LUA fta get /a /b # why \\\n#BB_LUA put /c /d\n":                  "a comment ends in",
		"true\n#BB_LUA fta get /a /b":                                          "no #BB_LUA line",
		"#\n#BB_LUA fta get /a":                                                "line 2 of the job's script: get needs a source and a destination",
		"#BB_LUA fta get /a $HOME":                                             "each a path from /",
		"#BB_LUA fta get /a /b /c":                                             `"/c" is neither get nor put`,
		"#BB_LUA fta put --files-from /etc/passwd /b":                          "unknown flag: --files-from",
		"#BB_LUA fta get --remove-source-files /a /b":                          "get in a directive: unknown flag",
		"#BB_LUA fta put -L --remove-source-files /a /b":                       "cannot go with -L",
		"#BB_LUA fta get --overwrite --ignore-existing /a /b":                  "cannot go with --ignore-existing",
		"#BB_LUA fta put --include [ /a /b":                                    `"["`,
		"#BB_LUA fta put --exclude":                                            "needs an argument",
		"#BB_LUA fta put --exclude [ /a /b":                                    `"["`,
		"#BB_LUA fta put '/a /b":                                               "a quote is not closed",
		"#BB_LUA capacity=1G":                                                  "names no transfer",
	} {
		s, err := Script{text: script}.Staging(testJob)
		if got := paths(s); err == nil && got != want || err != nil && !strings.Contains(err.Error(), want) {
			t.Errorf("%q gives %q, %v; want %q", script, got, err, want)
		}
	}
}

func TestFlagsOfADirective(t *testing.T) {
	s, err := Script{text: `#BB_LUA fta get -T --overwrite --touch -rRap /a /b get --update --no-group --no-perms=false --include=*.h5 --exclude get /a /b
#BB_LUA fta get --ignore-existing /a /b get --no-glob /a[1] /b
#BB_LUA fta put -aT --remove-source-files --update --one-file-system /a /b put --ignore-existing -L --include x --include %j --exclude y /a /b`,
	}.Staging(testJob)
	treetest.Must(t, err)
	var listed []string
	for name, err := range s.In[3].Get.List {
		treetest.Must(t, err)
		listed = append(listed, name)
	}
	if !slices.Equal(listed, []string{"/a[1]"}) || s.In[3].Sources != nil {
		t.Errorf("--no-glob gives the list %q and the sources %q", listed, s.In[3].Sources)
	}
	for i, want := range []fta.GetOptions{
		{Selection: fta.Selection{AsName: true}, Overwrite: true, Touch: true},
		{Selection: fta.Selection{Include: []string{"*.h5"}, Exclude: []string{"get"}}, Update: true, NoGroup: new(true), NoPerms: new(false)},
		{IgnoreExisting: true},
	} {
		if got := *s.In[i].Get; !reflect.DeepEqual(got, want) {
			t.Errorf("get %d has %+v", i, got)
		}
	}
	for i, want := range []fta.PutOptions{
		{Selection: fta.Selection{AsName: true}, RemoveSourceFiles: true, Update: true, OneFileSystem: true},
		{Selection: fta.Selection{Include: []string{"x", "42"}, Exclude: []string{"y"}}, IgnoreExisting: true, FollowLinks: true},
	} {
		if got := *s.Out[i].Put; !reflect.DeepEqual(got, want) {
			t.Errorf("put %d has %+v", i, got)
		}
	}
}

func TestSlurmsCopyIsNotExpandedAgain(t *testing.T) {
	fd, err := unix.MemfdCreate("bb_job_script.42", unix.MFD_CLOEXEC)
	treetest.Must(t, err)
	file := os.NewFile(uintptr(fd), "copy")
	defer file.Close()
	_, err = file.WriteString("#!/bin/sh\n#BB_LUA fta put /lit%j/42 '/a run%x'\n")
	treetest.Must(t, err)
	written := filepath.Join(t.TempDir(), "script")
	treetest.Write(t, written, []byte("#!/bin/bash\n#SBATCH -N2\n#BB_LUA fta put /lit%%j/%j \\\n#BB_LUA '/%x%%x'\nsrun solve\n"))

	var digests []string
	for path, needsLookUp := range map[string]bool{fmt.Sprint("/proc/self/fd/", fd): false, written: true} {
		script, err := ReadScript(path)
		treetest.Must(t, err)
		s, err := script.Staging(testJob)
		if got := paths(s); err != nil || got != "put [/lit%j/42] /a run%x; " || script.NeedsLookUp() != needsLookUp {
			t.Errorf("%s gives %q, %v, %v", path, got, err, script.NeedsLookUp())
		}
		digests = append(digests, s.Digest)
	}
	if digests[0] != digests[1] {
		t.Errorf("the digests differ: %q", digests)
	}
}

func TestWhatSlurmWouldGarbleIsRefused(t *testing.T) {
	const drops = "Write %% for a %"
	for directives, want := range map[string]string{
		"put %d/50%%_%j%A%a /%u/%x%%":           "",
		"put /a /b # 50% of it":                 "",
		`put /a\\b /c`:                          "",
		`put '/a\b' /%j`:                        "",
		"put /load50%_run /b":                   drops,
		"put '/50%' /b":                         drops,
		"put '/a # 50% b' /c":                   drops,
		"put /a /%4j":                           drops,
		"put /a /b%%%":                          drops,
		"put /a /b # 5% or 50%":                 drops,
		"put /a\\\\b /c\n#BB_LUA fta put /%j /": "both % and",
	} {
		err := Script{text: "#BB_LUA fta " + directives + "\n"}.Check()
		if (err == nil) != (want == "") || err != nil && !strings.Contains(err.Error(), want) {
			t.Errorf("%q gives %v, want %q", directives, err, want)
		}
	}
}

func TestADirectiveThatSlurmWouldPassOverIsRefused(t *testing.T) {
	const get, put = "#BB_LUA fta get /a /b\n", "#BB_LUA fta put /c /d\n"
	for script, want := range map[string]string{
		"#!/bin/sh\n\n\n#SBATCH -N2\n" + get + "\n# why\n" + put + "true\n": "",
		get + " \necho '#BB_LUA fta put /c /d'\n#BB_LUA is a directive\n":   "",
		"#!/bin/sh\n \n" + put:                             "line 3 of the job's script: Slurm would not read this directive, because it stops at line 2",
		get + "\t\n#SBATCH -N2\n" + put:                    "stops at line 2",
		get + "\r\n" + put:                                 "stops at line 2",
		get + "#\n # indented\n" + put:                     "stops at line 3",
		get + "module load x\n\n" + put:                    "line 4 of the job's script: Slurm would not read",
		get + "  " + put:                                   "line 2 of the job's script: Slurm would not read",
		"#BB_LUA fta get /a /b \\\n \n#BB_LUA put /c /d\n": "line 3 of the job's script: Slurm would not read",
		"#BB_LUA fta get /a\n":                             "get needs a source and a destination",
	} {
		if err := (Script{text: script}).Check(); (err == nil) != (want == "") || err != nil && !strings.Contains(err.Error(), want) {
			t.Errorf("%q gives %v, want %q", script, err, want)
		}
	}
}

func FuzzDirectives(f *testing.F) {
	f.Add("#BB_LUA fta get -T /a '/b c' \\\n#BB_LUA put --exclude x %d/c /d\n")
	f.Fuzz(func(t *testing.T, text string) {
		script := Script{text: text}
		refusal := script.Check()
		s, err := script.Staging(sampleJob)
		if refusal == nil && err != nil {
			t.Errorf("%q passes the check, but gives %v", text, err)
		}
		for _, transfer := range append(s.In, s.Out...) {
			if slices.ContainsFunc(append(transfer.Sources, transfer.Dest), func(p string) bool { return !filepath.IsAbs(p) }) {
				t.Errorf("%q gives a relative path", text)
			}
		}
	})
}

func TestANameThatSlurmHasPutInMustStayWhole(t *testing.T) {
	job := testJob
	job.Name = "run #2"
	for text, sound := range map[string]bool{
		"#BB_LUA fta get /a /s/run #2 put /s/run #2/out /c\n":   false,
		`#BB_LUA fta get /a "/s/run #2" put "/s/run #2/out" /c`: true,
		"#BB_LUA fta put /s/42 /c\n":                            true,
	} {
		if _, err := (Script{text: text, expanded: true}).Staging(job); (err == nil) != sound {
			t.Errorf("%q gives %v", text, err)
		}
	}
}

func TestOnlyAJobsOwnOutputIsRemovedOnceItHasEnded(t *testing.T) {
	task := Job{ID: "42", ArrayID: "40", TaskID: "7"}
	for _, c := range []struct {
		job  Job
		path string
		may  bool
	}{
		{Job{ID: "42", TaskID: noTask}, "/s/out", true},
		{Job{ID: "42", TaskID: noTask, Running: true}, "/s/out", false},
		{task, "/s/42/out", true},
		{task, "/s/out-40_7", true},
		{task, "/s/out-40", false},
		{task, "/s17/out", false},
	} {
		if err := c.job.MayRemove(c.path); (err == nil) != c.may {
			t.Errorf("%+v, for %s: %v", c.job, c.path, err)
		}
	}
}
