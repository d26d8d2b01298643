// Package gzip has the templates gzip and gunzip.
package gzip

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/klauspost/compress/gzip"

	"github.com/harmonium-fs/harmonium/motifs"
)

const source = "source"

// Compress is the template gzip. Stored files lean on its exact bytes, which a test pins.
// Those are klauspost/compress's, so a program that builds with another version of that must compare them.
type Compress struct{}

// Traits implements motifs.Template.
func (Compress) Traits() motifs.Traits {
	return motifs.Traits{Summary: "the file source=FILE, compressed as a .gz file", Inputs: []string{source}, Pure: true}
}

// Expand implements motifs.Template.
func (Compress) Expand(_ context.Context, job *motifs.Job, output io.Writer) error {
	buffered := bufio.NewWriterSize(output, 256<<10)
	w := gzip.NewWriter(buffered)
	// Pieces of one size keep the output from depending on how the input arrives.
	for piece, more := make([]byte, 256<<10), true; more; {
		n, err := io.ReadFull(job.Inputs[source], piece)
		if more = err == nil; !more && !errors.Is(err, io.EOF) && !errors.Is(err, io.ErrUnexpectedEOF) {
			return err
		}
		if _, err := w.Write(piece[:n]); err != nil {
			return err
		}
	}
	return errors.Join(w.Close(), buffered.Flush())
}

// Decompress is the template gunzip.
type Decompress struct{}

// Traits implements motifs.Template.
func (Decompress) Traits() motifs.Traits {
	return motifs.Traits{Summary: "the .gz file source=FILE, decompressed", Inputs: []string{source}, Pure: true}
}

// Expand implements motifs.Template. Like gzip itself it joins members, and passes over zeros at the end.
func (Decompress) Expand(_ context.Context, job *motifs.Job, output io.Writer) error {
	input := bufio.NewReaderSize(job.Inputs[source], 256<<10)
	r, err := gzip.NewReader(input)
	for buffer := make([]byte, 256<<10); err == nil; err = r.Reset(input) {
		r.Multistream(false)
		if _, err = io.CopyBuffer(output, struct{ io.Reader }{r}, buffer); err != nil {
			break
		}
		next, failure := input.ReadByte()
		for failure == nil && next == 0 {
			next, failure = input.ReadByte()
		}
		if errors.Is(failure, io.EOF) {
			return nil
		} else if failure != nil {
			return failure
		}
		_ = input.UnreadByte()
	}
	return fmt.Errorf("its source cannot be read as a .gz file: %w", err)
}
