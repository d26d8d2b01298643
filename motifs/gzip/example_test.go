package gzip_test

import (
	"bytes"
	"context"
	"io"
	"os"
	"strings"

	"github.com/harmonium-fs/harmonium/motifs"
	"github.com/harmonium-fs/harmonium/motifs/gzip"
)

func Example() {
	from := func(source io.Reader) *motifs.Job { return &motifs.Job{Inputs: map[string]io.Reader{"source": source}} }
	var packed bytes.Buffer
	if err := (gzip.Compress{}).Expand(context.Background(), from(strings.NewReader("there and back\n")), &packed); err != nil {
		panic(err)
	}
	if err := (gzip.Decompress{}).Expand(context.Background(), from(&packed), os.Stdout); err != nil {
		panic(err)
	}
	// Output: there and back
}
