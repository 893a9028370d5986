package slurm

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"path"
	"strconv"
	"strings"

	"github.com/google/shlex"
	"github.com/spf13/pflag"

	"nlda/fta"
	"nlda/internal/base/fault"
	"nlda/internal/core/selection"
)

// Staging is what a job's script asks to have recalled before it starts, and archived after it ends.
type Staging struct {
	In, Out []fta.Transfer
	// Digest is a hash of the directives' words. It is the same whether Slurm or this package has replaced their symbols.
	Digest string
}

// Staging returns the transfers that the script names for a job.
func (s Script) Staging(job Job) (Staging, error) {
	var staging Staging
	var all []string
	expander, digest := job.expander(), sha256.New()
	for _, d := range s.directives() {
		if endsInComment(d.text[:d.lastPart]) {
			return Staging{}, d.refuse(errors.New(`a comment ends in \, so the next line would be part of it`))
		}
		words, err := shlex.Split(d.text)
		if err != nil {
			return Staging{}, d.refuse(errors.New("a quote is not closed"))
		}
		if !s.expanded {
			for i, word := range words {
				words[i] = expander.Replace(word)
			}
		}
		all = append(all, words...)
		if err := staging.add(words); err != nil {
			return Staging{}, d.refuse(fmt.Errorf("%w. The form is: %s fta get SRC DEST put SRC DEST", err, prefix))
		}
		fmt.Fprintf(digest, "%q", words)
	}
	if len(staging.In)+len(staging.Out) == 0 {
		return Staging{}, fault.Errorf(fault.Invalid, "the job's script has no %s line before its first command", prefix)
	}
	if err := s.checkUnsplit(job, all); err != nil {
		return Staging{}, err
	}
	staging.Digest = fmt.Sprintf("%.8x", digest.Sum(nil))
	return staging, nil
}

// add adds the transfers of one directive.
func (s *Staging) add(words []string) error {
	if len(words) < 2 || words[0] != "fta" {
		return errors.New("it names no transfer")
	} else if strings.Contains(strings.Join(words, ""), "\x00") {
		return errors.New("it has a zero byte")
	}
	for words = words[1:]; len(words) > 0; {
		var t fta.Transfer
		var err error
		switch words[0] {
		case "get":
			t, words, err = parseGet(words[1:])
			s.In = append(s.In, t)
		case "put":
			t, words, err = parsePut(words[1:])
			s.Out = append(s.Out, t)
		default:
			err = fmt.Errorf("%q is neither get nor put", words[0])
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func parseGet(words []string) (t fta.Transfer, rest []string, err error) {
	opts, flags := new(fta.GetOptions), pflag.NewFlagSet("get", pflag.ContinueOnError)
	flags.BoolVar(&opts.Overwrite, "overwrite", false, "")
	flags.BoolVarP(&opts.Update, "update", "u", false, "")
	flags.BoolVar(&opts.IgnoreExisting, "ignore-existing", false, "")
	flags.BoolVar(&opts.Touch, "touch", false, "")
	for name, option := range map[string]**bool{"no-group": &opts.NoGroup, "no-perms": &opts.NoPerms} {
		flags.BoolFunc(name, "", func(text string) error {
			value, err := strconv.ParseBool(text)
			*option = &value
			return err
		})
	}
	noGlob := flags.Bool("no-glob", false, "")
	t, rest, err = parseTransfer(flags, &opts.Selection, words)
	if err == nil && opts.Overwrite && opts.IgnoreExisting {
		err = errors.New("--overwrite cannot go with --ignore-existing")
	}
	if err == nil && *noGlob { // what is in a list is never a glob
		source := t.Sources[0]
		t.Sources, opts.List = nil, func(yield func(string, error) bool) { yield(source, nil) }
	}
	t.Get = opts
	return t, rest, err
}

func parsePut(words []string) (t fta.Transfer, rest []string, err error) {
	opts, flags := new(fta.PutOptions), pflag.NewFlagSet("put", pflag.ContinueOnError)
	flags.BoolVar(&opts.RemoveSourceFiles, "remove-source-files", false, "")
	flags.BoolVarP(&opts.Update, "update", "u", false, "")
	flags.BoolVar(&opts.IgnoreExisting, "ignore-existing", false, "")
	flags.BoolVarP(&opts.OneFileSystem, "one-file-system", "x", false, "")
	flags.BoolVarP(&opts.FollowLinks, "dereference", "L", false, "")
	t, rest, err = parseTransfer(flags, &opts.Selection, words)
	if err == nil && opts.RemoveSourceFiles && opts.FollowLinks {
		err = errors.New("--remove-source-files cannot go with -L")
	}
	t.Put = opts
	return t, rest, err
}

// parseTransfer reads the flags, the source and the destination that follow a get or a put. It adds the flags that both take.
//
// A directive takes no flag that names a file to read, because this runs as Slurm's user, on words that any user has written.
func parseTransfer(flags *pflag.FlagSet, sel *fta.Selection, words []string) (t fta.Transfer, rest []string, err error) {
	flags.BoolVarP(&sel.AsName, "no-target-directory", "T", false, "")
	flags.StringArrayVar(&sel.Include, "include", nil, "")
	flags.StringArrayVar(&sel.Exclude, "exclude", nil, "")
	for _, habit := range []string{"r", "R", "a", "p"} { // from cp and rsync; they change nothing
		flags.BoolP(habit, habit, false, "")
	}
	flags.SetInterspersed(false)
	flags.SetOutput(io.Discard)
	if err := flags.Parse(words); err != nil {
		return t, nil, fmt.Errorf("%s in a directive: %w", flags.Name(), err)
	}
	words = flags.Args()
	if len(words) < 2 || !path.IsAbs(words[0]) || !path.IsAbs(words[1]) {
		return t, nil, fmt.Errorf("%s needs a source and a destination after its flags, each a path from /", flags.Name())
	}
	sources, err := selection.NewSources(*sel) // which checks the globs
	if err != nil {
		return t, nil, err
	}
	sources.Close()
	return fta.Transfer{Sources: words[:1:1], Dest: words[1]}, words[2:], nil
}
