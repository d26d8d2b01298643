package parity

import (
	"bytes"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"golang.org/x/sys/unix"
)

func protected(t *testing.T, data []byte, level int) *Shelf {
	t.Helper()
	dir := filepath.Join(t.TempDir(), "parity")
	shelf, _ := Open(dir)
	draft := shelf.Begin(int64(len(data)), level, nil)
	for at := 0; at < len(data); at += 300_000 {
		draft.Add(int64(at), data[at:min(at+300_000, len(data))])
	}
	if err := errors.Join(draft.Finish(false), draft.Publish("s")); err != nil {
		t.Fatal(err)
	}
	again, err := Open(dir)
	if err != nil || again.Level("s") != level || again.Bytes() != shelf.Bytes() {
		t.Fatalf("opened again: level %d, %d bytes, %v", again.Level("s"), again.Bytes(), err)
	}
	return again
}

func noise(seed, length int) []byte {
	data := make([]byte, length)
	_, _ = rand.NewChaCha8([32]byte{byte(seed)}).Read(data)
	return data
}

// medium fails on its bad blocks until they are written.
type medium struct {
	data []byte
	bad  map[int]bool
}

func (m *medium) ReadAt(dst []byte, offset int64) (int, error) {
	for block := range m.bad {
		if at := int64(block * blockSize); at >= offset && at < offset+int64(len(dst)) {
			return 0, unix.EIO
		}
	}
	return bytes.NewReader(m.data).ReadAt(dst, offset)
}

func (m *medium) write(offset int64, right []byte) error {
	m.data = append(m.data, make([]byte, max(0, int(offset)+len(right)-len(m.data)))...)
	for at := 0; at < len(right); at += blockSize {
		delete(m.bad, (int(offset)+at)/blockSize)
	}
	copy(m.data[offset:], right)
	return nil
}

func TestARunOfTheLevelsShareIsRepaired(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	for round := range 40 {
		size, level := 1+random.IntN([]int{3 * blockSize, 3 << 20}[round%2]), []int{1, 2, 10, 25, 100}[round%5]
		want := noise(round, size)
		shelf, blocks := protected(t, want, level), divideUp(size, blockSize)
		run := divideUp(blocks*level, 100)
		m, first := &medium{slices.Clone(want), map[int]bool{}}, random.IntN(blocks-run+1)
		for block := first; block < first+run; block++ {
			if round%3 == 0 {
				m.bad[block] = true
			} else {
				m.data[block*blockSize] ^= 1
			}
		}
		if repaired, err := shelf.Repair("s", m, m.write); err != nil || repaired != run || len(m.bad) > 0 || !bytes.Equal(m.data, want) {
			t.Fatalf("%d bytes at %d%%: %d of %d blocks repaired, %v", size, level, repaired, run, err)
		}
	}
}

func TestNoDamageMakesARepairWriteWrongBytes(t *testing.T) {
	random, lost := rand.New(rand.NewPCG(2, 2)), 0
	for round := range 60 {
		want := noise(round, 1+random.IntN([]int{blockSize, 1 << 20}[round%2]))
		shelf, m := protected(t, want, 5), &medium{data: slices.Clone(want)}
		path := shelf.path("s", shelf.get("s"))
		stored, _ := os.ReadFile(path)
		for _, victim := range [][]byte{m.data, stored} {
			for range random.IntN(4) {
				at := random.IntN(len(victim))
				clear(victim[at:min(len(victim), at+random.IntN(40_000))])
			}
		}
		if round%7 == 0 {
			clear(stored)
		}
		if err := os.WriteFile(path, stored[:len(stored)-round%3], 0o600); err != nil {
			t.Fatal(err)
		}
		_, err := shelf.Repair("s", m, func(offset int64, right []byte) error {
			if !bytes.Equal(right, want[offset:][:len(right)]) {
				t.Fatalf("round %d: wrong bytes at %d", round, offset)
			}
			return m.write(offset, right)
		})
		if err != nil {
			lost++
		} else if !bytes.Equal(m.data, want) {
			t.Fatalf("round %d: damage went unnoticed", round)
		}
	}
	if lost == 0 || lost == 60 {
		t.Errorf("%d of 60 were beyond repair, so this tests one case only", lost)
	}
}

func TestSegmentsHolesAndALostEnd(t *testing.T) {
	want := slices.Concat(noise(1, 1<<20), make([]byte, 2*segmentSize), noise(2, 1<<20+5))
	shelf := protected(t, want, 10)
	if most := Size(int64(len(want)), 10) - Size(segmentSize, 10)/2; shelf.Bytes() > most {
		t.Errorf("%d bytes, although a segment is a hole", shelf.Bytes())
	}
	m := &medium{data: slices.Clone(want[:len(want)-30_000])}
	m.data[5] ^= 1
	m.data[segmentSize+5] ^= 1
	if _, err := shelf.Repair("s", m, m.write); err != nil || !bytes.Equal(m.data, want) {
		t.Fatal(err)
	}
}

func TestAnAuditFindsAnyWrongByte(t *testing.T) {
	data := noise(1, 500_000)
	shelf := protected(t, data, 3)
	path := shelf.path("s", shelf.get("s"))
	stored, _ := os.ReadFile(path)
	for _, at := range []int{-1, 0, len(stored) / 2, len(stored) - 1} {
		changed := slices.Clone(stored)
		if at >= 0 {
			changed[at] ^= 4
		}
		err := os.WriteFile(path, changed, 0o600)
		audit := shelf.Audit("s")
		audit.Add(0, data)
		if err = errors.Join(err, audit.Finish(false)); (at >= 0) != errors.Is(err, ErrDiffers) {
			t.Errorf("byte %d: %v", at, err)
		}
		audit.Discard()
	}
}

// The file is worked out here from docs/formats.md, so that a new version of the library cannot change it.
func TestTheFormatIsAsDescribed(t *testing.T) {
	times := func(a, b int) (product int) {
		for ; b > 0; a, b = a<<1^a>>7*0x11d, b>>1 {
			product ^= a * (b & 1)
		}
		return product
	}
	const columns, rows, spare = 2, 51, 2
	data := noise(1, 100*blockSize+9)
	grid := append(slices.Clone(data), make([]byte, (rows+spare)*columns*blockSize-len(data))...)
	for r := rows; r < rows+spare; r++ {
		for i := range rows {
			inverse := 1
			for times(inverse, r^i) != 1 {
				inverse++
			}
			for at := range columns * blockSize {
				grid[r*columns*blockSize+at] ^= byte(times(int(grid[i*columns*blockSize+at]), inverse))
			}
		}
	}
	var table []byte
	for block := range slices.Chunk(grid, blockSize) {
		table = binary.LittleEndian.AppendUint32(table, crc32.Checksum(block, crc32.MakeTable(crc32.Castagnoli)))
	}
	stored, err := os.ReadFile(filepath.Join(protected(t, data, 3).dir, "s_409609_3.parity1"))
	if err != nil || !bytes.Equal(stored, slices.Concat(table, grid[rows*columns*blockSize:], table)) {
		t.Error("it differs", err)
	}
}
