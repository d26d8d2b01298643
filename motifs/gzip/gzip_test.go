package gzip

import (
	"bytes"
	standard "compress/gzip"
	"crypto/sha256"
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"testing"
	"testing/iotest"

	"github.com/harmonium-fs/harmonium/motifs"
)

func expand(t *testing.T, template motifs.Template, input io.Reader) ([]byte, error) {
	var output bytes.Buffer
	err := template.Expand(t.Context(), &motifs.Job{Inputs: map[string]io.Reader{source: input}}, &output)
	return output.Bytes(), err
}

// sample has runs, repeats at all distances, and noise.
func sample(length int) (data []byte) {
	for r := rand.New(rand.NewPCG(1, 2)); len(data) < length; {
		switch n := r.IntN(1 << r.IntN(14)); r.IntN(4) {
		case 0:
			data = append(data, bytes.Repeat([]byte{byte(n)}, n)...)
		case 1:
			start := max(0, len(data)-r.IntN(1<<16))
			data = append(data, data[start:min(len(data), start+n)]...)
		case 2:
			for range n {
				data = append(data, byte(r.Uint32()))
			}
		default:
			for range n / 8 {
				data = fmt.Appendf(data, "%d,", r.IntN(1000))
			}
		}
	}
	return data[:length]
}

// A contracted .gz file comes back only if the compressor gives the very same bytes. If an upgrade of the library
// fails this test, keep the old version of the library for this template.
func TestTheCompressedBytesNeverChange(t *testing.T) {
	for length, want := range map[int]string{0: "ac73670af3abed54", 100: "23584e86278d2388", 70_000: "c0d328a041ac3cb5", 3_000_000: "c2952441cc80fa12"} {
		data := sample(length)
		for _, input := range []io.Reader{bytes.NewReader(data), iotest.HalfReader(bytes.NewReader(data))} {
			compressed, err := expand(t, Compress{}, input)
			if got := fmt.Sprintf("%.8x", sha256.Sum256(compressed)); err != nil || got != want {
				t.Errorf("%d bytes: %s (%v), want %s", length, got, err, want)
			}
			r, err := standard.NewReader(bytes.NewReader(compressed))
			if err != nil {
				t.Fatal(err)
			}
			if back, err := io.ReadAll(r); err != nil || !bytes.Equal(back, data) {
				t.Errorf("%d bytes do not come back: %v", length, err)
			}
		}
	}
}

func TestDecompressingWhatOthersMade(t *testing.T) {
	var buffer bytes.Buffer
	w, _ := standard.NewWriterLevel(&buffer, standard.BestCompression)
	w.Name, w.Comment, w.Extra = "name", "comment", []byte("extra")
	_, _ = w.Write(sample(9000))
	_ = w.Close()
	member := buffer.Bytes()
	flipped := slices.Clone(member)
	flipped[len(flipped)-6]++
	for name, c := range map[string]struct{ input, want []byte }{
		"one member":       {member, sample(9000)},
		"two members":      {slices.Concat(member, member), slices.Concat(sample(9000), sample(9000))},
		"padded":           {slices.Concat(member, make([]byte, 512)), sample(9000)},
		"empty":            {nil, nil},
		"plain text":       {[]byte("this is no .gz file"), nil},
		"cut short":        {member[:len(member)-3], nil},
		"a wrong checksum": {flipped, nil},
	} {
		if got, err := expand(t, Decompress{}, bytes.NewReader(c.input)); (err != nil) != (c.want == nil) || err == nil && !bytes.Equal(got, c.want) {
			t.Errorf("%s: %d bytes, %v", name, len(got), err)
		}
	}
}
