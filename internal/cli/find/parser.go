package find

import (
	"errors"
	"fmt"
	"slices"
	"strings"
)

// parser reads an expression. ! binds tightest, then -a, which may be left out, and then -o.
type parser struct {
	query *Query
	words []string // those that are left
	last  string   // the word before them
}

func (p *parser) peek(words ...string) bool {
	return len(p.words) > 0 && slices.Contains(words, p.words[0])
}

func (p *parser) next() string {
	p.last, p.words = p.words[0], p.words[1:]
	return p.last
}

// all reads all of the words. An empty expression is true.
func (p *parser) all() (test, error) {
	if len(p.words) == 0 {
		return always(true), nil
	}
	t, err := p.alternatives()
	if err == nil && len(p.words) > 0 {
		return nil, errors.New("a ) has no ( before it")
	}
	return t, err
}

func (p *parser) alternatives() (test, error) {
	left, err := p.conjunction()
	if err != nil || !p.peek("-o", "-or") {
		return left, err
	}
	p.next()
	right, err := p.alternatives()
	return func(f *file) bool { return left(f) || right(f) }, err
}

func (p *parser) conjunction() (test, error) {
	left, err := p.operand()
	if err != nil || len(p.words) == 0 || p.peek("-o", "-or", ")") {
		return left, err
	}
	if p.peek("-a", "-and") {
		p.next()
	}
	right, err := p.conjunction()
	return both(left, right), err
}

func both(left, right test) test { return func(f *file) bool { return left(f) && right(f) } }

func (p *parser) operand() (test, error) {
	if len(p.words) == 0 || p.peek(")") {
		return nil, fmt.Errorf("%s needs an expression after it", p.last)
	}
	switch word := p.next(); word {
	case "-o", "-or", "-a", "-and":
		return nil, fmt.Errorf("%s needs an expression before it", word)
	case "!", "-not":
		inner, err := p.operand()
		return func(f *file) bool { return !inner(f) }, err
	case "(":
		inner, err := p.alternatives()
		if err != nil {
			return nil, err
		} else if !p.peek(")") {
			return nil, errors.New("a ( is not closed")
		}
		p.next()
		return inner, nil
	default:
		return p.primary(word)
	}
}

func (p *parser) primary(word string) (test, error) {
	switch word {
	case "-true", "-false":
		return always(word == "-true"), nil
	case "-print":
		p.query.prints = true
		return printWith('\n'), nil
	case "-print0":
		p.query.prints = true
		return printWith(0), nil
	case "-delete", "-exec", "-execdir", "-ok", "-okdir":
		return nil, fmt.Errorf("find only lists files, and has no %s. To act on them, end it with -print0, and pipe that to a command "+
			"such as `xargs -0r fta rm --no-glob`", word)
	}
	read, known := withValue[word]
	switch {
	case !known && !strings.HasPrefix(word, "-") && word != ",":
		return nil, fmt.Errorf("%q is not a test: paths go before the expression, and a pattern needs quotes to keep it from the shell", word)
	case !known:
		return nil, fmt.Errorf("find has no %s", word)
	case len(p.words) == 0:
		return nil, fmt.Errorf("%s needs a value", word)
	}
	value := p.next()
	t, err := read(p.query, value)
	if err != nil {
		return nil, fmt.Errorf("%s %q: %w", word, value, err)
	}
	return t, nil
}
