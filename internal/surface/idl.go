package surface

import (
	"fmt"
	"slices"
	"strings"
	"text/scanner"
)

// IDL lists what a Thrift file defines. It reads the part of the language that the project uses, and fails on the rest.
func IDL(text string) ([]string, error) {
	var r idlReader
	r.scanner.Init(strings.NewReader(text))
	r.scanner.Error = func(_ *scanner.Scanner, message string) { r.fail(message) }
	for r.take(); r.next != ""; {
		r.definition()
	}
	return r.listing, r.err
}

type idlReader struct {
	listing
	scanner scanner.Scanner
	// next is empty at the end, and from an error on.
	next string
	err  error
}

func (r *idlReader) fail(message string) {
	if r.next = ""; r.err == nil {
		r.err = fmt.Errorf("line %d: %s", r.scanner.Pos().Line, message)
	}
}

func (r *idlReader) take() string {
	taken := r.next
	if r.next = ""; r.scanner.Scan() != scanner.EOF && r.err == nil {
		r.next = r.scanner.TokenText()
	}
	return taken
}

func (r *idlReader) accept(words ...string) bool {
	return slices.Contains(words, r.next) && r.take() != ""
}

func (r *idlReader) expect(word string) {
	if !r.accept(word) {
		r.fail(fmt.Sprintf("expected %q, and not %q", word, r.next))
	}
}

// each reads the members between two brackets.
func (r *idlReader) each(open, end string, member func()) {
	for r.expect(open); r.next != end && r.next != ""; r.accept(",", ";") {
		member()
	}
	r.expect(end)
}

func (r *idlReader) definition() {
	switch kind := r.take(); kind {
	case "namespace":
		r.add("namespace "+r.take(), "%s", r.take())
	case "const":
		of, name := r.typeName(), r.take()
		r.expect("=")
		r.add(name, "const %s = %s", of, r.take())
	case "enum":
		name := r.take()
		r.add(name, "enum")
		r.each("{", "}", func() {
			value := r.take()
			r.expect("=")
			r.add(name+"."+value, "%s", r.take())
		})
	case "struct", "exception", "union":
		name := r.take()
		r.add(name, "%s", kind)
		r.addSet(name+" requires", r.fields("{", "}", name+"."))
	case "service":
		name := r.take()
		r.add(name, "service")
		r.each("{", "}", func() { r.call(name) })
	default:
		r.fail(fmt.Sprintf("%q begins no definition that is known here", kind))
	}
}

// call has the arguments in one line too, because generated clients take them by position.
func (r *idlReader) call(service string) {
	result, name := r.typeName(), service+"."+r.take()
	r.add(name, "returns %s", result)
	first := len(r.listing)
	r.fields("(", ")", "")
	arguments := strings.Join(r.listing[first:], ", ")
	r.listing = r.listing[:first]
	r.add(name+" takes", "(%s)", arguments)
	if r.accept("throws") {
		r.fields("(", ")", name+" throws ")
	}
}

func (r *idlReader) fields(open, end, prefix string) (required []string) {
	r.each(open, end, func() {
		words := []string{r.take()}
		if r.expect(":"); r.next == "optional" || r.next == "required" {
			words = append(words, r.take())
		}
		words = append(words, r.typeName())
		name := r.take()
		if r.accept("=") {
			words = append(words, "=", r.take())
		}
		if words[1] == "required" {
			required = append(required, name)
		}
		r.add(prefix+name, "%s", strings.Join(words, " "))
	})
	return required
}

func (r *idlReader) typeName() string {
	name := r.take()
	if r.next != "<" {
		return name
	}
	var of []string
	r.each("<", ">", func() { of = append(of, r.typeName()) })
	return name + "<" + strings.Join(of, ", ") + ">"
}
