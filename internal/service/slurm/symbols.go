package slurm

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"nlda/internal/base/fault"
)

// symbols are the characters that Slurm knows after a % in a directive.
const symbols = "%Aadjux"

// sampleJob stands in for the job while a script is only checked.
var sampleJob = Job{ID: "1", User: "user", ArrayID: "1", TaskID: "1", Name: "name", Dir: "/dir"}

// expander replaces the symbols with the same text that Slurm does.
func (j Job) expander() *strings.Replacer {
	return strings.NewReplacer("%%", "%", "%A", j.ArrayID, "%a", j.TaskID, "%d", j.Dir, "%j", j.ID, "%u", j.User, "%x", j.Name)
}

// NeedsLookUp reports whether the script has symbols that depend on more than a job's id and owner.
func (s Script) NeedsLookUp() bool {
	known, unknown := sampleJob.expander(), Job{ID: sampleJob.ID, User: sampleJob.User}.expander()
	return !s.expanded && slices.ContainsFunc(s.directives(), func(d directive) bool { return known.Replace(d.text) != unknown.Replace(d.text) })
}

// checkSymbols refuses what Slurm garbles when it replaces symbols. It drops a % together with the next character, even a newline,
// unless the two are a symbol. At two backslashes it drops all the text since the last symbol, and replaces no more.
func checkSymbols(all []directive) error {
	replaces := slices.ContainsFunc(all, func(d directive) bool { return strings.Contains(d.text, "%") })
	for _, d := range all {
		if replaces && strings.Contains(d.text, `\\`) {
			return d.refuse(errors.New(`Slurm garbles directives that have both % and \\. For one backslash, write '\' in single quotes`)) //nolint:staticcheck // a name
		}
		at := strayPercent(d.text)
		trailing := len(d.text) - len(strings.TrimRight(d.text, "%"))
		if trailing%2 == 1 || at >= 0 && !endsInComment(d.text[:at]) {
			return d.refuse(fmt.Errorf("in %q, Slurm would drop a %% and the character after it. Write %%%% for a %%; the symbols are %%j, %%A, %%a, %%u, %%x and %%d",
				strings.TrimSpace(d.text)))
		}
	}
	return nil
}

// checkUnsplit refuses a script in which Slurm has put the job's name or directory, if the directives' words no longer have that whole.
// With the name "run #2", the rest of a directive would be a comment.
func (s Script) checkUnsplit(job Job, words []string) error {
	text, parsed := strings.ReplaceAll(s.text, prefix, ""), strings.Join(words, "\x00")
	for _, value := range []string{job.Name, job.Dir} {
		if s.expanded && strings.TrimSpace(value) != "" && strings.ContainsAny(value, " \t\r\n\"'\\") &&
			strings.Count(text, value) > strings.Count(parsed, value) {
			return fault.Errorf(fault.Invalid, "the directives do not keep %q whole: put each path that has %%x or %%d in double quotes, "+
				"and have no double quote, backslash or newline in the job's name and directory", value)
		}
	}
	return nil
}

// strayPercent returns the index of the first % that does not begin a symbol, or -1.
func strayPercent(text string) int {
	for i := 0; i < len(text); i++ {
		if text[i] != '%' {
			continue
		} else if i+1 == len(text) || strings.IndexByte(symbols, text[i+1]) < 0 {
			return i
		}
		i++
	}
	return -1
}
