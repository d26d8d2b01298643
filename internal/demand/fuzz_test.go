package demand

import (
	"bytes"
	"testing"
)

func FuzzCurve(f *testing.F) {
	seed := Curve{Accesses: 9, Seconds: 60}
	seed.counts[200] = Loss{4096, 0.5}
	f.Add(seed.Encode())
	f.Fuzz(func(t *testing.T, data []byte) {
		var c, again Curve
		c.Decode(data)
		for _, loss := range append(c.counts[:], Loss{c.Accesses, c.Seconds}) {
			if !(loss.Bytes >= 0 && loss.Seconds >= 0 && loss.Bytes+loss.Seconds < 1e39) {
				t.Fatalf("it has %+v", loss)
			}
		}
		if again.Decode(c.Encode()); !bytes.Equal(again.Encode(), c.Encode()) {
			t.Error("it does not survive a round trip")
		}
	})
}
