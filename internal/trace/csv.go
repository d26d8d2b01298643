package trace

import (
	"encoding/csv"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"github.com/harmonium-fs/harmonium/internal/lazy"
	"github.com/harmonium-fs/harmonium/internal/lines"
	"github.com/harmonium-fs/harmonium/internal/size"
	"github.com/harmonium-fs/harmonium/optimizer"
)

// mostPreamble bounds the titles and comments above the header.
const mostPreamble = 100

// The names of columns, the likeliest first, as plain has them.
var (
	idNames   = []string{"id", "objid", "objectid", "itemid", "fileid", "key", "object", "obj", "item", "lbn", "lba", "path", "file", "filename", "url", "name"}
	sizeNames = []string{"size", "objsize", "objectsize", "itemsize", "filesize", "sizebytes", "bytes", "length"}
)

var (
	grouped = lazy.Regexp(`^\d{1,3}(([, '’_\x{a0}\x{202f}]\d{3})+(\.0+)?|(\.\d{3}){2,}|(\.\d{3})+,0+)$`)
	// rounded is how a spreadsheet shows a long number, whose last digits are then gone.
	rounded = lazy.Regexp(`^\d[.,]\d+E\+\d+$`)
)

var errLineBreak = errors.New("a quoted value does not end on this line; close its quotes, or take the line break out of it")

// layout is where a line has what, from 0. A column that is not there is -1.
type layout struct {
	// separator is 0 for any white space.
	separator            rune
	id, size, cost, uses int
	columns              int
}

func readCSV(file *lines.Reader, name string, b *builder[string]) error {
	var l *layout
	var header, first string
	var err error
	for err == nil && file.Next() {
		line := strings.TrimRight(file.Text(), "\x1a")
		switch {
		case strings.Trim(line, ",;|\t \"") == "":
		case l == nil && file.Number > mostPreamble:
			return noHeader(name, first)
		case l == nil:
			var isData bool
			if l, isData = findLayout(line, b.Options); isData {
				err = l.parse(line, b)
			} else if l != nil && l.breaksOff(line) {
				err = errLineBreak
			} else if header = line; first == "" || !strings.ContainsAny(first, ",;\t|") {
				first = line
			}
		case line == header || line[0] == '#' && (strings.HasPrefix(line, "# ") || len(l.split(line)) != l.columns): // joined files; a comment, but not #N/A
		default:
			err = l.parse(line, b)
		}
	}
	switch {
	case errors.Is(err, errEnough):
	case file.Err(name) != nil:
		return file.Err(name)
	case err != nil:
		return fmt.Errorf("%s: line %d: %w", name, file.Number, err)
	case l == nil && first != "":
		return noHeader(name, first)
	}
	b.HasCosts = l != nil && l.cost >= 0
	return nil
}

func noHeader(name, first string) error {
	return fmt.Errorf("%s: no header has the columns for the item and its size, or those that the flags name; it begins %.80q. "+
		"Give --id-column and --size-column, each a name or a number from 1, or --item-size if there are no sizes", name, first)
}

// findLayout returns nil unless a line is the header or, if columns go by number, the first of the data.
func findLayout(line string, o Options) (l *layout, isData bool) {
	separators := []rune{',', ';', '\t', '|'}
	slices.SortStableFunc(separators, func(a, b rune) int { return strings.Count(line, string(b)) - strings.Count(line, string(a)) })
	for _, separator := range append(separators, 0) {
		l = &layout{separator: separator}
		fields := l.split(line)
		if len(fields) == 1 && separator != 0 {
			continue
		}
		l.id, l.size, l.columns = column(fields, o.ID, idNames), column(fields, o.Size, sizeNames), len(fields)
		l.cost, l.uses = column(fields, o.Cost, []string{"cost"}), column(fields, "", []string{"uses"})
		if o.ItemSize > 0 {
			l.size = -1
		}
		if l.id < 0 || l.size < 0 && o.ItemSize == 0 || l.cost < 0 && o.Cost != "" {
			continue
		}
		if l.size < 0 {
			return l, isNumber(o.ID) && column(fields, "", idNames) != l.id && line[0] != '#'
		}
		// By number alone, whatever has a size is data, and the rest comes before it.
		if field := fields[l.size]; isNumber(o.ID) && isNumber(o.Size) && (o.Cost == "" || isNumber(o.Cost)) {
			if field == "" || !unicode.IsDigit(rune(field[0])) || line[0] == '#' {
				return nil, false
			}
			return l, true
		}
		return l, false
	}
	return nil, false
}

func isNumber(text string) bool {
	_, err := strconv.Atoi(text)
	return err == nil
}

func column(fields []string, given string, names []string) int {
	if number, err := strconv.Atoi(given); err == nil && number <= len(fields) {
		return number - 1
	} else if given != "" {
		names = []string{plain(given)}
	}
	for _, name := range names {
		if i := slices.IndexFunc(fields, func(field string) bool { return plain(field) == name }); i >= 0 {
			return i
		}
	}
	return -1
}

// plain keeps only letters and digits, in lower case.
func plain(name string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsLetter(r) || unicode.IsDigit(r) {
			return unicode.ToLower(r)
		}
		return -1
	}, name)
}

// split returns nil if the quotes do not match.
func (l *layout) split(line string) (fields []string) {
	switch {
	case l.separator == 0:
		return strings.Fields(line)
	case strings.Contains(line, `"`):
		reader := csv.NewReader(strings.NewReader(line))
		reader.Comma, reader.TrimLeadingSpace, reader.LazyQuotes = l.separator, l.separator != '\t', true
		fields, _ = reader.Read()
	default:
		fields = strings.Split(line, string(l.separator))
	}
	for i := range fields {
		fields[i] = strings.TrimSpace(fields[i])
	}
	return fields
}

// breaksOff reports whether a line ends inside a quoted value, which would then take in the next.
func (l *layout) breaksOff(line string) bool {
	return strings.Count(line, `"`)%2 == 1 && l.separator != 0 && !slices.Equal(l.split(line), l.split(line+"\nnext"))
}

func (l *layout) parse(line string, b *builder[string]) (err error) {
	if l.breaksOff(line) {
		return errLineBreak
	}
	fields := l.split(line)
	for len(fields) > l.columns && fields[len(fields)-1] == "" {
		fields = fields[:len(fields)-1]
	}
	if len(fields) <= max(l.id, l.size, l.cost, l.uses) || len(fields) > l.columns {
		return fmt.Errorf("it has %d columns in place of %d; correct it, or quote any value that has the separator in it", len(fields), l.columns)
	}
	id, r := fields[l.id], optimizer.Request{Uses: 1, Cost: 1}
	if id == "" {
		return errors.New("it names no item; correct or remove it")
	} else if strings.Contains(id, "E+") && rounded().MatchString(id) {
		return fmt.Errorf("a spreadsheet has rounded the item to %q; save that column as text", id)
	}
	if l.size >= 0 {
		if r.Bytes, err = parseSize(fields[l.size]); err != nil {
			return err
		}
	}
	if l.cost >= 0 {
		cost, err := strconv.ParseFloat(strings.Replace(fields[l.cost], ",", ".", 1), 32)
		if r.Cost = float32(cost); err != nil || !(cost >= 0 && cost <= 1e15) {
			return fmt.Errorf("the cost %.40q is not a number from 0 to 1e15", fields[l.cost])
		}
	}
	if l.uses >= 0 {
		uses, err := strconv.ParseUint(strings.TrimSuffix(fields[l.uses], ".0"), 10, 32)
		if r.Uses = uint32(uses); err != nil {
			return fmt.Errorf("the uses %.40q are not a whole number", fields[l.uses])
		}
	}
	return b.add(id, strings.Clone, r)
}

func parseSize(text string) (int64, error) {
	bytes, err := strconv.ParseInt(text, 10, 64)
	if err != nil {
		bytes = parseSpelledSize(text)
	}
	if bytes < 0 || bytes > mostSize {
		return 0, fmt.Errorf("the size %.40q is not a whole number of bytes from 0 to 1 PiB; write it in digits alone", text)
	}
	return bytes, nil
}

// parseSpelledSize returns -1 for what is no size, or could be two, as 1.024 and 1.000 could.
func parseSpelledSize(text string) int64 {
	if grouped().MatchString(text) {
		if last := strings.LastIndexAny(text, ".,"); last >= 0 && len(text)-last != 4 {
			text = text[:last]
		}
		bytes, _ := strconv.ParseInt(plain(text), 10, 64) // too many digits give the largest number
		return bytes
	}
	dotted := strings.Replace(text, ",", ".", 1)
	if number, err := strconv.ParseFloat(dotted, 64); err == nil {
		if _, places, _ := strings.Cut(dotted, "."); number >= 0 && number <= mostSize && number == float64(int64(number)) && len(places) != 3 {
			return int64(number)
		}
	} else if limit, err := size.Parse(text); err == nil && !strings.HasSuffix(text, "%") {
		if bytes, isSize := limit.Bytes(0); isSize {
			return bytes
		}
	}
	return -1
}
