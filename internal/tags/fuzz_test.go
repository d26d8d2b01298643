package tags

import (
	"strings"
	"testing"
)

func FuzzChange(f *testing.F) {
	for _, text := range []string{"Rating = 5", "tags+=sea, dog", "tags-=sea", "année=", "a-b=c=d"} {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		c, err := Parse(text)
		if err != nil {
			return
		}
		const mostName = 255 // the kernel's limit
		if len(prefix+c.key) > mostName || strings.ContainsRune(c.key, 0) || len(c.value) > mostValue {
			t.Fatalf("%+v cannot be an attribute", c)
		}
		if again, err := Parse(c.key + " " + c.verb + "=" + c.value); err != nil || again != c {
			t.Errorf("%+v comes back as %+v: %v", c, again, err)
		}
	})
}
