// Package compat describes what programs can depend on in a release, and finds what a later one has broken. It is used only
// by tests. Each kind of interface, such as the flags or the Go API, becomes a Surface: a list of facts that is committed
// as text when a release is made, and that must still hold afterwards.
package compat

import (
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"
)

// Surface maps owners, such as a command or a Go type, to their members, and each of those to its description.
//
// A member's name may end in a qualifier, as in "size (optional)", which promises less than the same member without one.
// An owner in angle brackets, such as <nlda/fta.Archive>, is a Go type that descriptions refer to. That name is only a
// label: the type may move or be renamed, as long as every description that referred to it now refers to the same new type.
type Surface map[string]map[string]string

// Add records a fact.
func (s Surface) Add(owner, member, description string) {
	if s[owner] == nil {
		s[owner] = map[string]string{}
	}
	s[owner][member] = description
}

// String writes each owner on a line, followed by an indented line for each of its members.
func (s Surface) String() string {
	var text strings.Builder
	for _, owner := range slices.Sorted(maps.Keys(s)) {
		fmt.Fprintln(&text, owner)
		for _, member := range slices.Sorted(maps.Keys(s[owner])) {
			fmt.Fprintf(&text, "\t%s\t%s\n", member, s[owner][member])
		}
	}
	return text.String()
}

// Parse is the reverse of String. It refuses a text with no facts, because a check against that could never fail.
func Parse(text string) (Surface, error) {
	s, owner := Surface{}, ""
	for line := range strings.Lines(text) {
		switch fields := strings.Split(strings.TrimSuffix(line, "\n"), "\t"); {
		case len(fields) == 1:
			owner = fields[0]
		case len(fields) == 3 && fields[0] == "" && owner != "":
			s.Add(owner, fields[1], fields[2])
		default:
			return nil, fmt.Errorf("the line %q is neither an owner nor a member", line)
		}
	}
	if len(s) == 0 {
		return nil, fmt.Errorf("there are no facts in %q", text)
	}
	return s, nil
}

var (
	typeLabel = regexp.MustCompile(`<[\w./-]+\.\w+>`)
	qualifier = regexp.MustCompile(` \([a-z ,]+\)$`)
)

// Breaks returns a message for each fact of a release that no longer holds in the current surface. Additions are allowed.
func Breaks(released, current Surface) []string {
	c := comparison{released: released, current: current, successors: map[string]string{}}
	for _, owner := range slices.Sorted(maps.Keys(released)) {
		if !typeLabel.MatchString(owner) {
			c.queue = append(c.queue, owner)
			c.successors[owner] = owner
		}
	}
	for len(c.queue) > 0 { // comparing an owner queues the types that it refers to
		owner := c.queue[0]
		c.queue = c.queue[1:]
		c.compareOwner(owner)
	}
	return c.breaks
}

type comparison struct {
	released, current Surface
	// successors maps each released owner that the comparison has reached to the current owner that takes its place.
	successors map[string]string
	queue      []string
	breaks     []string
}

func (c *comparison) compareOwner(owner string) {
	before, now := c.released[owner], c.current[c.successors[owner]]
	if now == nil {
		c.breaks = append(c.breaks, owner+" was removed")
		return
	}
	for _, member := range slices.Sorted(maps.Keys(before)) {
		description, found := now[member]
		if !found {
			description, found = now[qualifier.ReplaceAllString(member, "")]
		}
		if !found {
			c.breaks = append(c.breaks, fmt.Sprintf("%s: %s %s; it was: %s", owner, member, whatBecameOf(member, now), before[member]))
		} else if !c.same(before[member], description) {
			c.breaks = append(c.breaks, fmt.Sprintf("%s: %s has changed from %s to %s", owner, member, before[member], description))
		}
	}
}

// whatBecameOf says what has become of a member that is not among the current ones.
func whatBecameOf(member string, current map[string]string) string {
	for other := range current {
		if qualifier.ReplaceAllString(other, "") == qualifier.ReplaceAllString(member, "") {
			return "has become " + other
		}
	}
	return "was removed"
}

// same compares two descriptions, and pairs the types that they refer to.
func (c *comparison) same(before, now string) bool {
	if typeLabel.ReplaceAllString(before, "<>") != typeLabel.ReplaceAllString(now, "<>") {
		return false
	}
	successors := typeLabel.FindAllString(now, -1)
	for i, label := range typeLabel.FindAllString(before, -1) {
		if known, reached := c.successors[label]; !reached {
			c.successors[label], c.queue = successors[i], append(c.queue, label)
		} else if known != successors[i] {
			return false
		}
	}
	return true
}
