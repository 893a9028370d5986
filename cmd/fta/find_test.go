package main

import (
	"bytes"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"nlda/internal/dev/cephtest"
)

var findTrees = flag.Int("find-trees", 4, "compare `fta find` with GNU find on so many random trees")

// findCase makes a random tree, called t, and command lines for it.
type findCase struct {
	*rand.Rand
	shell
	dirs, all []string
}

func pick[T any](c *findCase, from ...T) T { return from[c.IntN(len(from))] }

var oddNames = []string{
	"a", "A", "b.nc", "B.NC", "a.b.c", ".hidden", "run1", "run10", "a b", " ", "-name", "--json", "!", "(", "*", "?", "[", "[a]", "a]", `a\b`, `\`,
	"line\nbreak", "tab\t", "é", "É", "日本", "\xff", "caf\xe9", "a-", "^", "%s",
}

func (c *findCase) makeTree() {
	c.dirs, c.all = []string{"t"}, []string{"t"}
	must(c.t, os.Mkdir(c.at("t"), 0o755))
	for len(c.all) < 60 {
		name := pick(c, c.dirs...) + "/" + pick(c, oddNames...)
		if slices.Contains(c.all, name) {
			continue
		}
		c.all = append(c.all, name)
		switch kind := c.IntN(10); {
		case kind < 3:
			c.dirs = append(c.dirs, name)
			must(c.t, os.Mkdir(c.at(name), 0o755))
		case kind == 3:
			must(c.t, os.Symlink(pick(c, "a", "..", strings.Repeat("x", 513)), c.at(name)))
		case kind == 4:
			must(c.t, unix.Mkfifo(c.at(name), 0o644))
		default:
			must(c.t, os.WriteFile(c.at(name), nil, 0o644))
			must(c.t, os.Truncate(c.at(name), pick[int64](c, 0, 1, 2, 3, 511, 512, 513, 1024, 1025, 1<<20, 1<<20+1, 1<<30+1)))
		}
	}
	// Every age is hours away from every limit that a test has, so the time that passes between two commands changes nothing.
	now := time.Now()
	for _, name := range c.all {
		age := time.Duration(pick(c, -30, -6, 6, 18, 30, 54, 78, 9606))*time.Hour + time.Duration(c.IntN(3))
		stamp := unix.NsecToTimespec(now.Add(-age).UnixNano())
		must(c.t, unix.UtimesNanoAt(unix.AT_FDCWD, c.at(name), []unix.Timespec{stamp, stamp}, unix.AT_SYMLINK_NOFOLLOW))
		must(c.t, os.Lchown(c.at(name), pick(c, 0, 1, 4003), pick(c, 0, 1, 5001)))
	}
}

// pattern returns some text with a few of its bytes replaced by what is special in a glob.
func (c *findCase) pattern(text string) string {
	for range c.IntN(3) {
		from := c.IntN(len(text) + 1)
		to := min(len(text), from+pick(c, 0, 1, 1, 2, 100))
		text = text[:from] + pick(c, "*", "*", "*", "?", "??", "[a-z]", "[!a]", "[^.]", "[[:upper:]]", "[]a]", "[é]", "[", `\`, `\*`) + text[to:]
	}
	return text
}

func (c *findCase) primary() []string {
	sign := pick(c, "", "+", "-")
	switch c.IntN(13) {
	case 0, 1, 2:
		return []string{pick(c, "-name", "-iname"), c.pattern(path.Base(pick(c, c.all...)))}
	case 3, 4:
		return []string{pick(c, "-path", "-ipath"), pick(c, "", "*") + c.pattern(pick(c, c.all...))}
	case 5:
		return []string{"-type", pick(c, "f", "d", "l", "p", "s", "f,l", "d,p")}
	case 6, 7: // the size of a local directory depends on its file system
		return []string{"(", "!", "-type", "d", "-size", sign + pick(c, "0", "1", "1", "2", "512", "1025") + pick(c, "", "c", "w", "b", "k", "M", "G"), ")"}
	case 8:
		return []string{"-mtime", sign + pick(c, "0", "1", "2", "3", "0.5", "1.5", "400")}
	case 9:
		return pick(c, []string{"-newer", pick(c, c.all...)}, []string{"-mmin", sign + pick(c, "0", "720", "2880")})
	case 10:
		return pick(c, []string{"-user", pick(c, "root", "daemon", "1", "4003")}, []string{"-group", pick(c, "root", "1", "5001")})
	case 11:
		return []string{pick(c, "-print", "-print0")}
	}
	return []string{pick(c, "-true", "-false")}
}

func (c *findCase) expression(depth int) []string {
	switch kind := c.IntN(8); {
	case depth == 0 || kind == 0:
		return c.primary()
	case kind == 1:
		return append([]string{pick(c, "!", "-not")}, c.expression(depth-1)...)
	case kind == 2:
		return slices.Concat([]string{"("}, c.expression(depth-1), []string{")"})
	}
	return slices.Concat(c.expression(depth-1), strings.Fields(pick(c, "", "", "-a", "-and", "-o", "-o", "-or")), c.expression(depth-1))
}

func (c *findCase) commandLine() (args []string) {
	for range pick(c, 1, 1, 1, 2) {
		args = append(args, pick(c, "t", "t", "t/", "./t", "t//", "t/.", pick(c, c.dirs...)+"/", pick(c, c.all...)))
	}
	for _, option := range []string{"-maxdepth", "-mindepth"} {
		if c.IntN(4) == 0 {
			args = append(args, option, fmt.Sprint(c.IntN(4)))
		}
	}
	return append(args, c.expression(c.IntN(4))...)
}

var printedLine = regexp.MustCompile("[^\n\x00]*[\n\x00]")

// sortedLines runs a command that must succeed. GNU find goes through a directory in the file system's order, so the lines are sorted.
func (s shell) sortedLines(args ...string) []string {
	var stderr bytes.Buffer
	cmd := s.command(args...)
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		s.t.Fatalf("%s %q: %v\n%s", s.binary, args, err, &stderr)
	}
	return slices.Sorted(slices.Values(printedLine.FindAllString(string(out), -1)))
}

func TestFindAgreesWithGNUFind(t *testing.T) {
	t.Parallel()
	const linesPerTree = 40
	for seed := range uint64(*findTrees) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			c := &findCase{Rand: rand.New(rand.NewPCG(seed, 19)), shell: newLocalSite(t, "").with("LC_ALL=" + []string{"C.UTF-8", "C"}[seed%2])}
			gnu := c.shell
			gnu.binary = "find"
			cephtest.Need(t, "GNU find", gnu.command("--version").Run())
			c.makeTree()
			c.run(0, "put", "t", "/")
			ways := []shell{c.shell, c.with("FTA_SERVER=" + c.serve("mover").unix)}
			found := 0
			for i := range linesPerTree {
				args := c.commandLine()
				got, want := ways[i%2].sortedLines(append([]string{"find"}, args...)...), gnu.sortedLines(args...)
				if !slices.Equal(got, want) {
					t.Errorf("find %q prints\n%q, want\n%q", args, got, want)
				}
				found += min(len(want), 1)
			}
			if found < linesPerTree/4 {
				t.Errorf("only %d command lines have found anything", found)
			}
		})
	}
}
