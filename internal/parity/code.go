// Package parity is Reed-Solomon parity for bytes that do not change. docs/formats.md specifies it.
package parity

import (
	"encoding/binary"
	"hash/crc32"
	"iter"

	"github.com/klauspost/reedsolomon"
)

const (
	// blockSize is the unit in which disks fail, and so in which damage is found and repaired.
	blockSize = 4096
	// mostRows makes a row of parity one percent.
	mostRows = 100
	// segmentSize is what is coded at once. It is more than a pack has.
	segmentSize = 48 * mostRows * blockSize
)

// A layout has a segment's blocks in rows, with spare rows of parity below them. Each column is one code word, so
// a run of bad blocks is spread over all of them.
type layout struct{ blocks, columns, rows, spare int }

func divideUp(a, b int) int { return (a + b - 1) / b }

func layoutOf(length, level int) layout {
	l := layout{blocks: divideUp(length, blockSize)}
	l.columns = divideUp(l.blocks, mostRows)
	l.rows = divideUp(l.blocks, l.columns)
	l.spare = divideUp(l.rows*level, 100)
	return l
}

func (l layout) rowLength() int   { return l.columns * blockSize }
func (l layout) padded() int      { return l.rows * l.rowLength() }
func (l layout) tableLength() int { return 4 * (l.rows + l.spare) * l.columns }
func (l layout) length() int      { return 2*l.tableLength() + l.spare*l.rowLength() }

// Size is the length of the parity for so many bytes.
func Size(bytes int64, level int) int64 {
	size := bytes / segmentSize * int64(layoutOf(segmentSize, level).length())
	if rest := int(bytes % segmentSize); rest > 0 {
		size += int64(layoutOf(rest, level).length())
	}
	return size
}

// A grid is a segment, padded with zeros, beside its parity.
type grid struct {
	layout
	data, parity []byte
}

// row counts on from the data into the parity.
func (g grid) row(i int) []byte {
	if i < g.rows {
		return g.data[i*g.rowLength():][:g.rowLength()]
	}
	return g.parity[g.tableLength()+(i-g.rows)*g.rowLength():][:g.rowLength()]
}

func (g grid) block(row, column int) []byte {
	return g.row(row)[column*blockSize:][:blockSize:blockSize]
}

// tables returns the two copies of the blocks' checksums.
func (g grid) tables() (first, second []byte) {
	return g.parity[:g.tableLength()], g.parity[len(g.parity)-g.tableLength():]
}

func (g grid) checksum(row, column int) uint32 {
	return crc32.Checksum(g.block(row, column), crc32.MakeTable(crc32.Castagnoli))
}

func (g grid) sound(row, column int) bool {
	first, second := g.tables()
	at, sum := 4*(row*g.columns+column), g.checksum(row, column)
	return sum == binary.LittleEndian.Uint32(first[at:]) || sum == binary.LittleEndian.Uint32(second[at:])
}

func (g grid) coder() (reedsolomon.Encoder, error) {
	return reedsolomon.New(g.rows, g.spare, reedsolomon.WithCauchyMatrix(), reedsolomon.WithMaxGoroutines(1), reedsolomon.WithInversionCache(false))
}

// encode fills in the parity.
func (g grid) encode() error {
	coder, err := g.coder()
	if err != nil {
		return err
	}
	rows := make([][]byte, g.rows+g.spare)
	for i := range rows {
		rows[i] = g.row(i)
	}
	if err := coder.Encode(rows); err != nil {
		return err
	}
	first, second := g.tables()
	for i := range len(rows) * g.columns {
		binary.LittleEndian.PutUint32(first[4*i:], g.checksum(i/g.columns, i%g.columns))
	}
	copy(second, first)
	return nil
}

// repair puts the data right as far as it can. It says of each block whether it has, and counts those that are lost.
func (g grid) repair() (repaired []bool, lost int, err error) {
	coder, err := g.coder()
	if err != nil {
		return nil, 0, err
	}
	repaired = make([]bool, g.blocks)
	for column := range g.columns {
		var bad []int
		word := make([][]byte, g.rows+g.spare)
		for row := range word {
			padding := row < g.rows && row*g.columns+column >= g.blocks
			if word[row] = g.block(row, column); padding || g.sound(row, column) {
				continue
			}
			if word[row] = word[row][:0]; row < g.rows { // the coder fills that very memory
				bad = append(bad, row)
			}
		}
		solved := len(bad) > 0 && coder.ReconstructData(word) == nil
		for _, row := range bad {
			if solved && g.sound(row, column) {
				repaired[row*g.columns+column] = true
			} else {
				lost++
			}
		}
	}
	return repaired, lost, nil
}

// runs gives the start and the end of each run of the blocks of some bytes that are wanted.
func runs(length int, wanted func(start, end int) bool) iter.Seq2[int, int] {
	return func(yield func(int, int) bool) {
		for start := 0; start < length; start += blockSize {
			end := start
			for end < length && wanted(end, min(end+blockSize, length)) {
				end += blockSize
			}
			if end > start && !yield(start, min(end, length)) {
				return
			}
			start = end
		}
	}
}
