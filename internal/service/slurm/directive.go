package slurm

import (
	"errors"
	"fmt"
	"path"
	"strings"

	"github.com/google/shlex"

	"nlda/fta"
	"nlda/internal/base/fault"
)

// directive starts the lines of a job's script that Slurm's burst_buffer/lua plug-in reads.
const directive = "#BB_LUA"

// Staging is what a job's script asks to have recalled before it starts, and archived after it ends.
type Staging struct{ In, Out []fta.Transfer }

// ParseScript reads the directives at the top of a script. In their paths, %j stands for the job's id.
//
// It takes far fewer flags than the commands do, because it runs as Slurm's user, on words that any user has written.
func ParseScript(script, jobID string) (s Staging, err error) {
	number := 0
	for line := range strings.Lines(script) {
		number++
		if text := strings.TrimSpace(line); text != "" && text[0] != '#' {
			break
		}
		if rest, is := strings.CutPrefix(line, directive); is {
			if err := s.add(rest, jobID); err != nil {
				return s, fault.Errorf(fault.Invalid, "line %d of the job's script: %w. The form is: %s fta get SRC DEST put SRC DEST", number, err, directive)
			}
		}
	}
	if len(s.In)+len(s.Out) == 0 {
		err = fault.Errorf(fault.Invalid, "the job's script has no %s line before its first command", directive)
	}
	return s, err
}

// CheckScript says why a script should not be submitted, if so. Besides what ParseScript refuses, that is a directive that
// Slurm would pass over, so that the job would succeed with its output not archived.
//
// Slurm reads directives only up to the first line that has anything but # as its first byte. Only an empty line does not
// count: one with just a space or a carriage return does, although sbatch goes on to read #SBATCH after it.
func CheckScript(script string) error {
	number, end := 0, 0
	for line := range strings.Lines(script) {
		number++
		if end == 0 && line[0] != '#' && line != "\n" {
			end = number
		}
		if words := strings.Fields(line); end > 0 && len(words) > 1 && words[0] == directive && words[1] == "fta" {
			return fault.Errorf(fault.Invalid, "line %d of the job's script: Slurm would not read this directive, because it stops at line %d, "+
				"which does not start with #. Put the directive right below the #! line, with no space before it", number, end)
		}
	}
	_, err := ParseScript(script, "0")
	return err
}

func (s *Staging) add(line, jobID string) error {
	words, err := shlex.Split(line)
	if err != nil {
		return errors.New("a quote is not closed")
	} else if len(words) < 2 || words[0] != "fta" {
		return errors.New("it names no transfer")
	}
	expand := strings.NewReplacer("%%", "%", "%j", jobID).Replace
	for words = words[1:]; len(words) > 0; words = words[2:] {
		var t fta.Transfer
		var flags map[string]*bool
		var noGlob bool
		verb := words[0]
		switch verb {
		case "get":
			t.Get = new(fta.GetOptions)
			flags = map[string]*bool{"-T": &t.Get.AsName, "--overwrite": &t.Get.Overwrite, "--touch": &t.Get.Touch, "--no-glob": &noGlob}
		case "put":
			t.Put = new(fta.PutOptions)
			flags = map[string]*bool{"-T": &t.Put.AsName}
		default:
			return fmt.Errorf("%q is neither get nor put", verb)
		}
		for words = words[1:]; len(words) > 0 && strings.HasPrefix(words[0], "-"); words = words[1:] {
			if flags[words[0]] == nil {
				return fmt.Errorf("%s takes no %s here", verb, words[0])
			}
			*flags[words[0]] = true
		}
		if len(words) < 2 || !path.IsAbs(words[0]) || !path.IsAbs(words[1]) || strings.Contains(words[0]+words[1], "\x00") {
			return fmt.Errorf("%s needs a source and a destination, each a path from /", verb)
		}
		source := expand(words[0])
		t.Sources, t.Dest = []string{source}, expand(words[1])
		if noGlob { // what is in a list is never a glob
			t.Sources, t.Get.List = nil, func(yield func(string, error) bool) { yield(source, nil) }
		}
		if t.Get != nil {
			s.In = append(s.In, t)
		} else {
			s.Out = append(s.Out, t)
		}
	}
	return nil
}
