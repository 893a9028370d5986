package slurm

import (
	"os"
	"slices"
	"strings"

	"github.com/google/shlex"

	"nlda/internal/base/fault"
)

// prefix starts the lines of a job's script that Slurm's burst_buffer/lua plug-in reads.
const prefix = "#BB_LUA"

// Script is a job's script, as a user has written it or as Slurm gives it to a hook.
type Script struct {
	text string
	// expanded says that Slurm has already replaced the symbols, so that any % is part of a name.
	expanded bool
}

// ReadScript reads a script from a file.
//
// If a job's directives have a %, Slurm gives the hooks that stage in and out a copy of them in which it has replaced the symbols.
// That copy is a file in memory, which is known here by its name. All other hooks get the script as it was submitted.
func ReadScript(path string) (Script, error) {
	text, err := os.ReadFile(path)
	target, _ := os.Readlink(path) // only that copy is sure to be behind a link
	return Script{text: string(text), expanded: strings.HasPrefix(target, "/memfd:bb_job_script.")}, err
}

// directive is what follows the prefix on one line, and on the lines that continue it.
type directive struct {
	number int // of its first line
	text   string
	// lastPart is where in text the last of its lines begins.
	lastPart int
}

func (d directive) refuse(reason error) error {
	return fault.Errorf(fault.Invalid, "line %d of the job's script: %w", d.number, reason)
}

// directives returns the directives above the first command. It joins lines as Slurm does: one that ends in a backslash goes on in the
// next line that is not empty, if that has the prefix too.
func (s Script) directives() (all []directive) {
	number, continued := 0, false
	for line := range strings.Lines(s.text) {
		number++
		if text := strings.TrimSpace(line); text == "" {
			continue
		} else if text[0] != '#' {
			break
		}
		rest, is := strings.CutPrefix(strings.TrimSuffix(line, "\n"), prefix)
		if !is {
			continued = false
			continue
		}
		if !continued {
			all = append(all, directive{number: number})
		}
		d := &all[len(all)-1]
		if strings.TrimRight(d.text, " \t") != d.text {
			rest = strings.TrimLeft(rest, " \t")
		}
		rest, continued = strings.CutSuffix(rest, `\`)
		d.lastPart, d.text = len(d.text), d.text+rest
	}
	return all
}

// endsInComment reports whether anything that was added to a directive's text would be part of a comment.
func endsInComment(text string) bool {
	words, err := shlex.Split(text)
	more, _ := shlex.Split(text + "x") // if this fails, so has the line above
	return err == nil && slices.Equal(words, more)
}

// Check says why a script should not be submitted, if so. Besides what Staging refuses, that is a directive that Slurm would pass
// over or garble, so that the job would succeed with its output not archived, or archived under another name.
func (s Script) Check() error {
	if err := s.checkPlaces(); err != nil {
		return err
	}
	if err := checkSymbols(s.directives()); err != nil {
		return err
	}
	_, err := s.Staging(sampleJob)
	return err
}

// checkPlaces refuses a directive that is too far down.
//
// Slurm reads directives only up to the first line that has anything but # as its first byte. Only an empty line does not
// count: one with just a space or a carriage return does, although sbatch goes on to read #SBATCH after it.
func (s Script) checkPlaces() error {
	number, end, continued := 0, 0, false
	for line := range strings.Lines(s.text) {
		number++
		if end == 0 && line[0] != '#' && line != "\n" {
			end = number
		}
		words := strings.Fields(line)
		if len(words) == 0 || words[0] != prefix {
			continue
		}
		if end > 0 && len(words) > 1 && (words[1] == "fta" || continued) {
			return fault.Errorf(fault.Invalid, "line %d of the job's script: Slurm would not read this directive, because it stops at line %d, "+
				"which does not start with #. Put the directive right below the #! line, with no space before it", number, end)
		}
		continued = strings.HasSuffix(line, "\\\n")
	}
	return nil
}
