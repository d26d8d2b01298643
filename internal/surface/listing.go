// Package surface lists what users' programs rely on, and compares that with what has been promised. Only tests use it.
//
// A listing has one line for each promise, as "SUBJECT: WHAT". Where adding to a set would break a program, the whole
// set is one line, so that the addition loses that line.
package surface

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
)

type listing []string

func (l *listing) add(subject, format string, args ...any) {
	*l = append(*l, subject+": "+fmt.Sprintf(format, args...))
}

func (l *listing) addSet(subject string, members []string) {
	l.add(subject, "{%s}", strings.Join(slices.Sorted(slices.Values(members)), ", "))
}

func without(lines, others []string) []string {
	return slices.DeleteFunc(slices.Clone(lines), func(line string) bool { return slices.Contains(others, line) })
}

// Check fails unless the file at path has just the present lines. With extend it appends those that are new, provided
// that none is lost.
func Check(path string, present []string, extend bool) error {
	text, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	promised := strings.FieldsFunc(string(text), func(r rune) bool { return r == '\n' })
	added := without(slices.Compact(slices.Sorted(slices.Values(present))), promised)
	var broken []string
	for _, line := range without(promised, present) {
		subject, _, _ := strings.Cut(line, ": ")
		if i := slices.IndexFunc(added, func(line string) bool { return strings.HasPrefix(line, subject+": ") }); i >= 0 {
			broken = append(broken, "changed "+line+"\n     to "+added[i])
		} else {
			broken = append(broken, "lost "+line)
		}
	}
	switch {
	case len(broken) > 0:
		return fmt.Errorf("%s has promises that are broken; put these back, and give what is new a new name:\n%s", path, strings.Join(broken, "\n"))
	case len(added) == 0:
		return nil
	case !extend:
		return fmt.Errorf("%s lacks these; if they are to stay for good, run this test with -append:\n%s", path, strings.Join(added, "\n"))
	}
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_APPEND, 0)
	if err != nil {
		return err
	}
	_, err = fmt.Fprintln(f, strings.Join(added, "\n"))
	return errors.Join(err, f.Close())
}
