package store

import (
	"bytes"
	"encoding/json"
	"errors"
	"os"
	"strings"
	"testing"
)

func TestTheLogIsBoundedAndEveryLineIsJSON(t *testing.T) {
	s := Store(t.TempDir())
	f, err := s.OpenLog()
	if err != nil {
		t.Fatal(err)
	}
	defer f.Close()
	log := NewLogger(f)
	for i := range 3000 {
		log.Warn("it failed", "n", i, "cause", errors.New(strings.Repeat("a \"name\"\n\xff", i%50*i%9000)))
		if info, _ := f.Stat(); info.Size() > maxLogBytes {
			t.Fatalf("%d bytes", info.Size())
		}
	}
	text, _ := os.ReadFile(s.Log())
	var record struct {
		Level, Msg string
		N          int
	}
	for line := range bytes.Lines(text) {
		if last := record.N; json.Unmarshal(line, &record) != nil || last > 0 && record.N != last+1 || record.Level != "WARN" {
			t.Fatalf("after %d: %.200s", last, line)
		}
	}
	if record.N != 2999 || len(text) < maxLogBytes/4 {
		t.Errorf("%d bytes, up to %d", len(text), record.N)
	}
}
