package size

import (
	"strings"
	"testing"
)

func FuzzSize(f *testing.F) {
	for _, text := range []string{"0", "1.5G", "20 GiB", "10gb", "12.5 %", "none", "4E", Format(123456789)} {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		limit, err := Parse(text)
		if err != nil {
			return
		}
		bytes, limited := limit.Bytes(1 << 40)
		if bytes < 0 || bytes > 1<<62 {
			t.Fatalf("it is %d bytes", bytes)
		}
		for _, spelling := range []string{limit.String(), strings.ToUpper(limit.String())} {
			again, err := Parse(spelling)
			if b, l := again.Bytes(1 << 40); err != nil || b != bytes || l != limited {
				t.Errorf("%q is %d bytes and not %d: %v", spelling, b, bytes, err)
			}
		}
		shown, err := Parse(Format(bytes))
		if near, _ := shown.Bytes(0); err != nil || max(near-bytes, bytes-near) > bytes/19 {
			t.Errorf("%d bytes are shown as %s: %v", bytes, Format(bytes), err)
		}
	})
}
