package edgelist

import (
	"bytes"
	"encoding/csv"
	"fmt"
	"slices"
	"strings"
	"testing"
)

func FuzzEdgeList(f *testing.F) {
	for _, text := range []string{
		"1 2 0.5\n2 3 1e1 # a remark\n", "c roads\np sp 3 2\na 1 2 5\na 2 3 10\n", "sep=;\nto;from;weight\n\"a;b\";c;0,5\n", "0\t1.0\t2.0\t0.5\n", zipped("1,2,3\r\n"),
	} {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		edges, err := Read(strings.NewReader(text), "f", false)
		if err != nil {
			if len(err.Error()) > 1000 {
				t.Errorf("a message of %d bytes", len(err.Error()))
			}
			return
		}
		file := bytes.NewBufferString("id,from,to,weight\n")
		w := csv.NewWriter(file)
		for _, e := range edges {
			if err := e.Check(); err != nil {
				t.Fatal(err)
			} else if strings.Contains(e.From+e.To, "#") { // unless it is quoted, that may begin a remark
				return
			}
			_ = w.Write([]string{"e", e.From, e.To, fmt.Sprint(e.Weight)})
		}
		w.Flush()
		if again, err := Read(file, "f", false); err != nil || !slices.Equal(again, edges) {
			t.Errorf("%+v come back as %+v: %v", edges, again, err)
		}
	})
}
