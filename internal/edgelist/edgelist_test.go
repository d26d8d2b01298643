package edgelist

import (
	"bytes"
	"compress/gzip"
	"slices"
	"strings"
	"testing"
	"testing/iotest"

	"golang.org/x/text/encoding/unicode"

	"github.com/harmonium-fs/harmonium/harmkv/graph"
)

func zipped(text string) string {
	var b bytes.Buffer
	w := gzip.NewWriter(&b)
	_, _ = w.Write([]byte(text))
	_ = w.Close()
	return b.String()
}

// saved returns a text as each kind of program saves it.
func saved(text string) []string {
	crlf := strings.ReplaceAll(text, "\n", "\r\n")
	wide, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(crlf)
	return []string{text, strings.TrimSuffix(text, "\n"), crlf, strings.ReplaceAll(text, "\n", "\r"), "\ufeff" + crlf, wide, zipped("\ufeff" + crlf)}
}

func TestEveryFormGivesTheSameEdges(t *testing.T) {
	want := []graph.Edge{{From: "1", To: "2", Weight: 0.5}, {From: "2", To: "3", Weight: 10}}
	for _, text := range []string{
		"1 2 0.5\n2 3 10\n",
		"  2   3\t1e1 \n\n1 2 .5 # a remark\n1 2 7\n",
		"# roads\n% more\n// and more\n0 1 2 0.5\n1 2 3 10\n",
		"c a DIMACS file\nc\np sp 3 2\nc arcs\na 1 2 0.5\nA 2 3 10\n",
		"from,to,weight\n1,2,0.5\n2, 3, 10\n,,\n",
		"\"ID\",\"From\",\"To\",\"Weight\"\n\"a\",\"1\",\"2\",\"0,5\"\n\"b\",\"2\",\"3\",\"10\"\n",
		"Length\tTarget\tSource node\tname\tlanes\n0.5\t2\t1\tHigh Street\t2\n10\t3\t2\t\t\n",
		"sep=;\nvon;nach;km\n1;2;0,5;\n2;3;10;\n",
		"1\t2\t0,5\n2 3 10\n",
		"\tfrom\tto\tweight\n0\t1.0\t2.0\t0.5\n1\t2.0\t3.0\t10.0\n",
		"target,source,minutes\n2,1,0.5\n3,2,10\n",
		"1,,2,0.5\n2,,3,10\n",
		"1\t\t2\t0.5\n2\t3\t\t10\n",
		"1 2 0,5\n2 3 10\n",
	} {
		for _, file := range saved(text) {
			if got, err := Read(iotest.OneByteReader(strings.NewReader(file)), "f", false); err != nil || !slices.Equal(got, want) {
				t.Errorf("%q: %v, %v", file, got, err)
			}
		}
	}
}

func TestNames(t *testing.T) {
	for text, want := range map[string][]graph.Edge{
		"c d 1\nc a 2\nd c 3\n":           {{From: "a", To: "c", Weight: 2}, {From: "c", To: "a", Weight: 2}, {From: "c", To: "d", Weight: 1}, {From: "d", To: "c", Weight: 1}},
		"San Jos\xe9,\"Reno, NV\",4\n":    {{From: "Reno, NV", To: "San José", Weight: 4}, {From: "San José", To: "Reno, NV", Weight: 4}},
		"\"San José\" \"Reno, NV\" 4\n\n": {{From: "Reno, NV", To: "San José", Weight: 4}, {From: "San José", To: "Reno, NV", Weight: 4}},
		"from to weight\nfrom weight 0\n": {{From: "from", To: "weight"}, {From: "weight", To: "from"}},
	} {
		if got, err := Read(strings.NewReader(text), "f", true); err != nil || !slices.Equal(got, want) {
			t.Errorf("%q: %v, %v", text, got, err)
		}
	}
}

func TestABadLineIsNamed(t *testing.T) {
	for text, want := range map[string]string{
		"1 2 3\n# x\n\n2 3 -1\n": "line 4: the weight -1 is negative",
		"1 2 x\n":                `line 1: the weight "x" is not`,
		"a b NaN\n":              `line 1: the weight "NaN" is not`,
		"1 2 3\n1 2 1e999\n":     "line 2: the weight +Inf",
		"1 2 3\n1 2\n":           `line 2: "1 2" has 2 columns`,
		"1 2 3\n1 2 3 4\n":       "line 2: \"1 2 3 4\" has 4 columns",
		"0 1 2 3\n1 2 3\n":       "line 2: \"1 2 3\" has 3 columns",
		"1 2\n":                  "line 1: \"1 2\" is neither",
		"1,2,3\n1,,3\n":          "line 2: a vertex has no name",
		"1,2,3\n\"1,2,3\n":       "line 2: a quotation mark",
		"c d x\nc d x\n":         "line 2: the weight",
		"p sp 2 2\na 1 2 3\n":    "line 1: it promises 2 arcs, and the file has 1",
		"p sp 2 1\ne 1 2 3\n":    "line 2: \"e 1 2 3\" is not an arc",
		"source,target,minutes,year\na,b,5,2020\n": "line 1: the header",
		"1 2 1,200\n":                                 "line 1: the comma in the weight",
		"from to weight\n":                            "it has no edges",
		"1 2 3\n" + strings.Repeat("9", 70_000):       "line 2: it is longer than",
		"1 2 3\n1 " + strings.Repeat("9", 300) + " 1": "line 2: a vertex's name has over",
	} {
		for _, file := range saved(text) {
			if edges, err := Read(strings.NewReader(file), "f", false); edges != nil || err == nil || !strings.HasPrefix(err.Error(), "f: "+want) {
				t.Errorf("%.60q: %v, want %q", file, err, want)
			}
		}
	}
	whole := zipped(strings.Repeat("1 2 3\n", 50))
	if _, err := Read(strings.NewReader(whole[:len(whole)-4]), "f", false); err == nil {
		t.Error("an archive that is cut short was read")
	}
}
