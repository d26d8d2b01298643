package edgelist

import (
	"cmp"
	"encoding/csv"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"github.com/harmonium-fs/harmonium/harmkv/graph"
	"github.com/harmonium-fs/harmonium/internal/lazy"
)

type lineError struct {
	number int
	cause  error
}

func (e lineError) Error() string { return fmt.Sprintf("line %d: %v", e.number, e.cause) }

type parser struct {
	edges []graph.Edge
	// names has one copy of each vertex's.
	names map[string]string
	// undecided are the lines so far, which are comments if this is a DIMACS file, and otherwise begin with a vertex "c".
	undecided []numbered
	decided   bool
	// dimacs is the number of the line that gives the count of arcs, or 0.
	dimacs, arcs int
	// separator is 0 for any white space. columns is how many there are, once that is known.
	separator                 rune
	columns, from, to, weight int
}

type numbered struct {
	text   string
	number int
}

var (
	comment = lazy.Regexp(`^"?(#|%|//)`)
	problem = lazy.Regexp(`(?i)^p\s+sp\s+\d+\s+(\d+)$`)
	// declared is the line with which Excel says what separates the columns.
	declared = lazy.Regexp(`(?i)^sep=[,;|]$`)
)

func (p *parser) line(text string, number int) error {
	trimmed := strings.TrimSpace(text)
	if strings.Trim(trimmed, ",;\t \x1a") == "" || comment().MatchString(trimmed) || !p.decided && declared().MatchString(trimmed) {
		return nil
	}
	remark := (trimmed[0] == 'c' || trimmed[0] == 'C') && (len(trimmed) == 1 || unicode.IsSpace(rune(trimmed[1])))
	if !p.decided {
		if match := problem().FindStringSubmatch(trimmed); match != nil {
			p.arcs, _ = strconv.Atoi(match[1])
			p.dimacs, p.decided, p.undecided = number, true, nil
			p.columns, p.from, p.to, p.weight = 4, 1, 2, 3
			return nil
		} else if remark && len(p.undecided) < 10_000 {
			p.undecided = append(p.undecided, numbered{text, number})
			return nil
		} else if err := p.decide(); err != nil {
			return err
		}
	}
	if p.dimacs > 0 && remark {
		return nil
	}
	if err := p.edge(strings.TrimRightFunc(text, unicode.IsSpace)); err != nil {
		return lineError{number, err}
	}
	return nil
}

// decide says that this is no DIMACS file.
func (p *parser) decide() (err error) {
	p.decided = true
	for i := 0; err == nil && i < len(p.undecided); i++ {
		err = p.line(p.undecided[i].text, p.undecided[i].number)
	}
	p.undecided = nil
	return err
}

func (p *parser) finish() error {
	switch err := p.decide(); {
	case err != nil:
		return err
	case p.dimacs > 0 && p.arcs != len(p.edges):
		return lineError{p.dimacs, fmt.Errorf("it promises %d arcs, and the file has %d", p.arcs, len(p.edges))}
	case len(p.edges) == 0:
		return errors.New(`it has no edges; each line should be like "from to weight"`)
	}
	return nil
}

func split(text string, separator rune) (fields []string, err error) {
	switch {
	case strings.Contains(text, `"`):
		reader := csv.NewReader(strings.NewReader(text))
		reader.Comma, reader.TrimLeadingSpace = cmp.Or(separator, ' '), separator != '\t'
		if fields, err = reader.Read(); err != nil {
			return nil, errors.New("a quotation mark is out of place")
		}
	case separator == 0:
		fields = strings.Fields(text)
	default:
		fields = strings.Split(text, string(separator))
	}
	for i := range fields {
		fields[i] = strings.TrimSpace(fields[i])
	}
	for len(fields) > 0 && fields[len(fields)-1] == "" {
		fields = fields[:len(fields)-1]
	}
	return fields, nil
}

var (
	decimal = lazy.Regexp(`^[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?$`)
	grouped = lazy.Regexp(`^\+?[1-9]\d{0,2},\d{3}$`)
	// whole is an integer from a program that has taken its column for decimals.
	whole = lazy.Regexp(`^(-?\d+)\.0+$`)
	// afterword is a comment that follows an edge.
	afterword = lazy.Regexp(`\s+#(\s.*)?$`)
	// headings are the usual names of the columns that are needed.
	headings = [3]func() *regexp.Regexp{
		lazy.Regexp(`^(from|source|src|start|origin|tail|u)(node|vertex|city)?(id)?$`),
		lazy.Regexp(`^(to|target|dst|dest|destination|end|head|v)(node|vertex|city)?(id)?$`),
		lazy.Regexp(`^(weight|length|len|distance|dist|cost|w)$`),
	}
)

// layOut learns the columns from the first line, and reports whether that is a header.
func (p *parser) layOut(text string) (header bool, err error) {
	var fields []string
	var filled []int
	for _, p.separator = range []rune{'\t', ';', ',', '|', 0} {
		fields, err = split(text, p.separator)
		filled = filled[:0]
		for i, field := range fields {
			if field != "" {
				filled = append(filled, i)
			}
		}
		if len(filled) >= 3 && (p.separator != '\t' || !slices.Contains(fields[1:], "")) { // several tabs only align
			break
		}
	}
	if err != nil {
		return false, err
	}
	p.columns = len(fields)
	header = !slices.ContainsFunc(fields, func(field string) bool {
		_, notNumber := strconv.ParseFloat(field, 64)
		return notNumber == nil || decimal().MatchString(field)
	})
	var named [3]int
	for i, heading := range headings {
		named[i] = slices.IndexFunc(fields, func(field string) bool {
			return heading().MatchString(strings.NewReplacer("_", "", " ", "", "-", "").Replace(strings.ToLower(field)))
		})
	}
	if unnamed := slices.Index(named[:], -1); len(filled) == 3 && unnamed >= 0 {
		if rest := slices.DeleteFunc(slices.Clone(filled), func(i int) bool { return slices.Contains(named[:], i) }); len(rest) == 1 {
			named[unnamed] = rest[0]
		}
	}
	if n := len(filled); header && !slices.Contains(named[:], -1) {
		p.from, p.to, p.weight = named[0], named[1], named[2]
	} else if n == 3 || n == 4 {
		p.from, p.to, p.weight = filled[n-3], filled[n-2], filled[n-1]
		for i, column := range named {
			if header && column >= 0 && column != filled[n-3+i] {
				return false, fmt.Errorf("the header %.60q does not say which columns to take; name them from, to and weight", text)
			}
		}
	} else {
		return false, fmt.Errorf(`%.60q is neither "from to weight" nor "id from to weight", nor a header that names those columns`, text)
	}
	return header, nil
}

func (p *parser) edge(text string) error {
	if strings.Contains(text, "#") && !strings.Contains(text, `"`) {
		text = afterword().ReplaceAllString(text, "")
	}
	if strings.ContainsRune(text, 0) {
		return errors.New("it is not text")
	}
	if p.columns == 0 {
		if header, err := p.layOut(text); header || err != nil {
			return err
		}
	}
	fields, err := split(text, p.separator)
	if len(fields) != p.columns && p.separator == '\t' && len(strings.Fields(text)) == p.columns {
		fields = strings.Fields(text)
	}
	switch {
	case err != nil:
		return err
	case p.dimacs > 0 && (len(fields) != 4 || !strings.EqualFold(fields[0], "a")):
		return fmt.Errorf(`%.60q is not an arc like "a from to weight"`, text)
	case len(fields) > p.columns || len(fields) <= max(p.from, p.to, p.weight):
		return fmt.Errorf("%.60q has %d columns, and the first line has %d", text, len(fields), p.columns)
	case !decimal().MatchString(fields[p.weight]):
		return fmt.Errorf("the weight %.40q is not a number", fields[p.weight])
	case p.separator != ';' && strings.Contains(fields[p.weight], ",") && grouped().MatchString(fields[p.weight]):
		return fmt.Errorf("the comma in the weight %q could mark thousands or decimals; write it with a point, or without", fields[p.weight])
	case len(p.edges) == mostEdges:
		return fmt.Errorf("a file may have at most %d edges", mostEdges)
	}
	e := graph.Edge{From: p.name(fields[p.from]), To: p.name(fields[p.to])}
	e.Weight, _ = strconv.ParseFloat(strings.Replace(fields[p.weight], ",", ".", 1), 64) // one out of range is infinite
	p.edges = append(p.edges, e)
	return e.Check()
}

func (p *parser) name(field string) string {
	name, known := p.names[field]
	if !known {
		field = strings.Clone(field)
		name = whole().ReplaceAllString(field, "$1")
		p.names[field] = name
	}
	return name
}
