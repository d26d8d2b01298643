package size

import (
	"strings"
	"testing"
)

func TestParse(t *testing.T) {
	for text, want := range map[string]int64{
		"0": 0, "512": 512, "512b": 512, "500M": 500 << 20, "1.5G": 3 << 29, "20 GiB": 20 << 30, "20\u00a0gib": 20 << 30,
		"10gb": 10e9, "10GB": 10e9, "1kB": 1000, "1k": 1024, " 2T ": 2 << 40, ".5M": 1 << 19, "25%": 250, "0%": 0, "12.5 %": 125,
	} {
		limit, err := Parse(text)
		if got, set := limit.Bytes(1000); err != nil || !set || got != want {
			t.Errorf("Parse(%q) = %d, %v, %v; want %d", text, got, set, err, want)
		}
	}
	for _, text := range []string{"none", "NONE"} {
		limit, err := Parse(text)
		if _, set := limit.Bytes(1000); err != nil || set {
			t.Errorf("Parse(%q) is a limit (%v)", text, err)
		}
	}
	for _, text := range []string{"", "-1", "1,5G", "1.5", "G", "1X", "101%", "1e3", "9E", "1 G B", "NaN", strings.Repeat("0", 65)} {
		if _, err := Parse(text); err == nil {
			t.Errorf("Parse(%q) was accepted", text)
		}
	}
}

func TestFormat(t *testing.T) {
	for bytes, want := range map[int64]string{0: "0 B", 1023: "1023 B", 1536: "1.5 KiB", 1<<20 - 1: "1.0 MiB", 1 << 62: "4.0 EiB"} {
		if got := Format(bytes); got != want {
			t.Errorf("Format(%d) = %q, want %q", bytes, got, want)
		}
	}
}
