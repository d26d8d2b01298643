// Package trace reads and writes traces of accesses.
package trace

import (
	"bufio"
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math"
	"os"

	"github.com/harmonium-fs/harmonium/internal/lines"
	"github.com/harmonium-fs/harmonium/optimizer"
)

const (
	// MostRequests bounds a trace, which is all in memory at once.
	MostRequests = 100_000_000
	mostSize     = 1 << 50
)

var (
	errTooLong = errors.New("it has over 100 million requests, which is the most; read the first of them with --requests")
	errEnough  = errors.New("enough has been read")
)

// Options say how to read a trace. The zero value finds everything out from the file.
type Options struct {
	// The columns of a CSV file, each by name or by number from 1.
	ID, Size, Cost string
	// ItemSize, if set, is that of every item.
	ItemSize int64
	// Requests, if set, is how many to read at most.
	Requests int
}

// Trace is the requests of a file, except those for items of no size.
type Trace struct {
	Requests []optimizer.Request
	// Items counts the different items, and Bytes adds up their first sizes.
	Items int
	Bytes int64
	// HasCosts is false if every cost is 1 for want of any.
	HasCosts bool
}

// builder numbers the items of a trace.
type builder[K comparable] struct {
	*Trace
	Options
	numbers map[K]uint32
}

func (b *builder[K]) add(id K, own func(K) K, r optimizer.Request) error {
	if r.Bytes = cmp.Or(b.ItemSize, r.Bytes); r.Bytes == 0 {
		return nil
	} else if len(b.Trace.Requests) == MostRequests {
		return errTooLong
	}
	number, seen := b.numbers[id]
	if !seen {
		number, b.Items, b.Bytes = uint32(b.Items), b.Items+1, min(b.Bytes+min(r.Bytes, mostSize), 1<<62)
		b.numbers[own(id)] = number
	}
	r.Item = number
	if b.Trace.Requests = append(b.Trace.Requests, r); len(b.Trace.Requests) == b.Options.Requests {
		return errEnough
	}
	return nil
}

// ReadFile reads CSV or libCacheSim's oracleGeneral, either of them plain or in zstd or gzip. "-" is standard input.
func ReadFile(path string, o Options) (*Trace, error) {
	if path == "-" {
		return Read(os.Stdin, "standard input", o)
	}
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	return Read(f, path, o)
}

// Read is ReadFile for a file that is open.
func Read(file io.Reader, name string, o Options) (*Trace, error) {
	unpacked, err := lines.Unpack(file)
	if err != nil {
		return nil, fmt.Errorf("%s cannot be read: %w", name, err)
	}
	t := &Trace{}
	switch start, err := unpacked.Peek(20 * recordBytes); {
	case err != nil && !errors.Is(err, io.EOF):
		return nil, fmt.Errorf("%s cannot be read: %w", name, err)
	case bytes.Contains(start, make([]byte, 3)) || bytes.Contains(start, bytes.Repeat([]byte{0xff}, 7)): // no text has either
		if err := readRecords(unpacked, &builder[uint64]{t, o, map[uint64]uint32{}}); err != nil && !errors.Is(err, errEnough) {
			return nil, fmt.Errorf("%s: %w", name, err)
		}
	default:
		if err := readCSV(lines.NewReader(unpacked), name, &builder[string]{t, o, map[string]uint32{}}); err != nil {
			return nil, err
		}
	}
	if len(t.Requests) == 0 {
		return nil, fmt.Errorf("%s has no requests for items that have a size", name)
	}
	return t, nil
}

// A record of oracleGeneral is the time (4), the identity (8), the size (4) and the number of the item's next request (8).
const recordBytes = 24

func readRecords(file *bufio.Reader, b *builder[uint64]) error {
	var record [recordBytes]byte
	for number := 1; ; number++ {
		length, err := io.ReadFull(file, record[:])
		next := int64(binary.LittleEndian.Uint64(record[16:]))
		switch {
		case length == 0 && errors.Is(err, io.EOF):
			return nil
		case errors.Is(err, io.ErrUnexpectedEOF):
			return fmt.Errorf("it is cut off in record %d of oracleGeneral, or is of another format; get the whole file, or save it as CSV in UTF-8", number)
		case err != nil:
			return fmt.Errorf("record %d cannot be read: %w", number, err)
		case next < -1 || next > 1<<36 && next != math.MaxInt64 || number > 4*MostRequests:
			return fmt.Errorf("it is not text in UTF-8 or UTF-16, and record %d is not of oracleGeneral; save it as CSV in UTF-8", number)
		}
		r := optimizer.Request{Bytes: int64(binary.LittleEndian.Uint32(record[12:])), Uses: 1, Cost: 1}
		if err := b.add(binary.LittleEndian.Uint64(record[4:]), func(id uint64) uint64 { return id }, r); err != nil {
			return err
		}
	}
}
