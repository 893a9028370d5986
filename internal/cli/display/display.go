// Package display writes names, sizes and counts for people to read.
package display

import (
	"fmt"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/dustin/go-humanize"

	"nlda/fta"
	"nlda/internal/host/config"
	"nlda/stripe"
)

// Escape makes text safe to show. It replaces control characters, which could move the cursor or forge a line, and invalid UTF-8
// with backslash escapes.
func Escape(s string) string {
	var b strings.Builder
	for len(s) > 0 {
		r, size := utf8.DecodeRuneInString(s)
		switch {
		case r == '\n':
			b.WriteString(`\n`)
		case r == '\t':
			b.WriteString(`\t`)
		case r == utf8.RuneError && size == 1 || !unicode.IsGraphic(r):
			for i := range size {
				fmt.Fprintf(&b, `\x%02x`, s[i])
			}
		default:
			b.WriteString(s[:size])
		}
		s = s[size:]
	}
	return b.String()
}

// EscapeLines is like Escape, for text that is meant to have several lines.
func EscapeLines(s string) string {
	lines := strings.Split(strings.ReplaceAll(strings.TrimSpace(s), "\t", "  "), "\n")
	for i, line := range lines {
		lines[i] = Escape(line)
	}
	return strings.Join(lines, "\n")
}

// Quote returns a name as it is if that is safe to show, and otherwise in a form that a shell reads back.
func Quote(name string) string {
	if Escape(name) == name && strings.TrimSpace(name) == name {
		return name
	}
	return "$'" + Escape(strings.NewReplacer(`\`, `\\`, `'`, `\'`).Replace(name)) + "'"
}

// Size writes a number of bytes in powers of two, such as "1.5 GiB".
func Size(n int64) string { return humanize.IBytes(uint64(max(n, 0))) }

// SizeIf writes a number of bytes as one word: such as "1.5GiB" if human is set, and otherwise in full.
func SizeIf(human bool, n int64) string {
	if human {
		return strings.ReplaceAll(Size(n), " ", "")
	}
	return strconv.FormatInt(n, 10)
}

// Count writes a number with the singular or the plural of its noun, such as "1,200 files".
func Count(n int64, one, many string) string {
	if n == 1 {
		return "1 " + one
	}
	return humanize.Comma(n) + " " + many
}

// ShellWord returns a path in a form that can be pasted into a shell.
func ShellWord(path string) string {
	if quoted := Quote(path); quoted != path || !strings.ContainsAny(path, " \"'\\$`&|;<>()*?[]{}!#~") {
		return quoted
	}
	return "'" + strings.ReplaceAll(path, "'", `'\''`) + "'"
}

// OrDash returns text if set is true, and otherwise a dash.
func OrDash(set bool, text string) string {
	if set {
		return text
	}
	return "-"
}

// TimeLayout is the layout of a time in a listing.
const TimeLayout = "2006-01-02 15:04"

// Geometry describes a geometry, such as "RS(120,24), shards of 1MiB".
func Geometry(g stripe.Geometry) string {
	return fmt.Sprintf("RS(%d,%d), shards of %s", g.DataShards, g.ParityShards, config.Size(g.ShardSize))
}

// Progress writes how far a transfer has come, its rate in bytes per second, and the time left. unit is what p.Files counts.
func Progress(p fta.Progress, unit string, rate float64) string {
	text := Size(p.Bytes)
	if p.TotalBytes >= 0 {
		text += " of " + Size(p.TotalBytes)
	}
	text += fmt.Sprintf(", %s, %s/s", Count(p.Files, unit, unit+"s"), Size(int64(rate)))
	const longest = 1e8 // seconds
	if seconds := float64(p.TotalBytes-p.Bytes) / rate; seconds > 0 && seconds < longest {
		text += fmt.Sprintf(", %s left", time.Duration(seconds+0.5)*time.Second)
	}
	return text
}

// QuotaHeading heads a table of QuotaRows, whose cells end in tabs.
const QuotaHeading = "SIZE\tOF\tFILES\tOF\tEXPIRES\tPATH"

// QuotaRow writes a directory's limits, and its usage unless that is nil.
func QuotaRow(path string, t fta.Terms, used *fta.Usage) string {
	size, files := "-", "-"
	if used != nil {
		size, files = Size(used.Size), strconv.FormatInt(used.Files, 10)
	}
	return strings.Join([]string{
		size, OrDash(t.Bytes != 0, Size(t.Bytes)), files, OrDash(t.Files != 0, strconv.FormatInt(t.Files, 10)),
		OrDash(!t.Ends.IsZero(), t.Ends.Format(TimeLayout)), Quote(path),
	}, "\t")
}
