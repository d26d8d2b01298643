package config

import (
	"strings"
	"testing"
)

func TestBracesStandForFewPatterns(t *testing.T) {
	for pattern, want := range map[string]int64{"a,b": 1, "*.{a,b,c}": 3, "{a,b}/{c,{d,e}f}": 6, `\{a,b\}`: 1, `{a\,b,c}`: 2, "[{]{a,b}": 2, strings.Repeat("{a,b}", 8): 256} {
		if _, err := Pattern(pattern); err != nil || alternatives(pattern) != want {
			t.Errorf("%s stands for %d: %v", pattern, alternatives(pattern), err)
		}
	}
	if _, err := Pattern(strings.Repeat("{,,,,,,}", 8) + "x"); err == nil || !strings.Contains(err.Error(), "more than 256 patterns") {
		t.Error(err)
	}
}

func TestAccentsAreIgnoredComposedOrNot(t *testing.T) {
	forms := []string{"caf\u00e9", "cafe\u0301"}
	for _, typed := range forms {
		for _, name := range forms {
			for _, pattern := range []string{typed, "/" + typed + "/*.txt", "caf?/", "caf[" + typed[3:] + "]"} {
				if s := (Sync{Ignore: []string{pattern}}); !s.Ignores(name+"/a.txt", false) || s.Ignores("caff\u00e8/a.txt", false) {
					t.Errorf("%+q is wrong about %+q", pattern, name)
				}
			}
		}
	}
}
