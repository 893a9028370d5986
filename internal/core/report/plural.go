package report

import "fmt"

// Plural returns a number and the singular or plural words that go with it.
func Plural(n int64, one, many string) string {
	if n == 1 {
		return "1 " + one
	}
	return fmt.Sprint(n, " ", many)
}
