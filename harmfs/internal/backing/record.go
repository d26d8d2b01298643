package backing

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/internal/store"
)

// RecordName is the extended attribute that holds a file's record. The name and the value together just fit in a
// 256-byte ext4 inode, so a placeholder takes no block.
const RecordName = store.RecordAttribute

const (
	recordVersion = 1
	recordLength  = 68

	flagContracted = 1 << 0
	flagPinned     = 1 << 1
	flagHashed     = 1 << 2
	flagLeaning    = 1 << 3
	flagShared     = 1 << 4
	flagVouched    = 1 << 5
	flagNoted      = 1 << 6
)

// ErrRecord marks a record that cannot be understood. Its file may be a placeholder.
var ErrRecord = errors.New("its record (the attribute " + RecordName + " in the store) is damaged, or of a newer format")

// Record is what a file says of itself beyond its inode. Files that were never contracted, pinned or part of a motif have none.
type Record struct {
	Item int64
	// Contracted says that the file's own bytes count for nothing, and that Hash names its content.
	Contracted bool
	// Leaning says that no keeper need have that content, because the file's own motifs give it. Without Hashed, its
	// content is whatever they give next.
	Leaning bool
	Pinned  bool
	// Hashed says that Hash is set. For a resident file it is what the content was when last contracted.
	Hashed bool
	// Shared says that Hash is no hint, and that other devices may need that content.
	Shared bool
	// Vouched says that nobody has been able to write to a resident file since it had the bytes of Hash.
	Vouched bool
	// Noted says that the file has not been contracted since it got Hash by vouching for it.
	Noted bool
	Hash  [32]byte
	// Ctime is what programs see, in nanoseconds, while the file is contracted or its own mtime is Mtime.
	Ctime int64
	// Mtime and Blocks are what programs see while the file is contracted.
	Mtime  unix.StatxTimestamp
	Blocks uint64
	// Size is what a vouched file's was, as Fits compares it. A resident file's record has it in place of Blocks.
	Size int64
}

// Fits reports whether a resident file's size and mtime are still those of the record, as far as that has them.
func (rec *Record) Fits(st *Stat) bool {
	const stored = 1<<40 - 1
	return st.Mtime == rec.Mtime && (!rec.Vouched || int64(st.Size)&stored == rec.Size&stored)
}

func (rec *Record) encode() []byte {
	var flags byte
	for flag, set := range [...]bool{flagContracted: rec.Contracted, flagPinned: rec.Pinned, flagHashed: rec.Hashed, flagLeaning: rec.Leaning, flagShared: rec.Shared, flagVouched: rec.Vouched, flagNoted: rec.Noted && !rec.Contracted} {
		if set {
			flags |= byte(flag)
		}
	}
	data := append(make([]byte, 0, recordLength+8), recordVersion, flags)
	data = binary.LittleEndian.AppendUint64(data, uint64(rec.Item))
	data = binary.LittleEndian.AppendUint64(data, uint64(rec.Ctime))
	data = binary.LittleEndian.AppendUint64(data, uint64(rec.Mtime.Sec))
	data = binary.LittleEndian.AppendUint32(data, rec.Mtime.Nsec)
	data = append(data, rec.Hash[:]...)
	amount := rec.Blocks
	if !rec.Contracted {
		amount = uint64(rec.Size)
	}
	data = binary.LittleEndian.AppendUint64(data, amount)[:recordLength-1]
	return append(data, parity(data))
}

// parity guards above all the flags, where one wrong bit would turn a placeholder into a file of zeros.
func parity(data []byte) byte {
	sum := byte(0xa5)
	for _, b := range data {
		sum ^= b
	}
	return sum
}

func decodeRecord(data []byte) (*Record, error) {
	if len(data) != recordLength || data[0] != recordVersion || parity(data) != 0 || data[1] >= 2*flagNoted {
		return nil, ErrRecord
	}
	rec := &Record{
		Contracted: data[1]&flagContracted != 0,
		Pinned:     data[1]&flagPinned != 0,
		Hashed:     data[1]&flagHashed != 0,
		Leaning:    data[1]&flagLeaning != 0,
		Shared:     data[1]&flagShared != 0,
		Vouched:    data[1]&flagVouched != 0,
		Noted:      data[1]&flagNoted != 0,
		Item:       int64(binary.LittleEndian.Uint64(data[2:])),
		Ctime:      int64(binary.LittleEndian.Uint64(data[10:])),
		Mtime:      unix.StatxTimestamp{Sec: int64(binary.LittleEndian.Uint64(data[18:])), Nsec: binary.LittleEndian.Uint32(data[26:])},
		Hash:       [32]byte(data[30:]),
		Blocks:     uint64(binary.LittleEndian.Uint32(data[62:])) | uint64(data[66])<<32,
	}
	if !rec.Contracted {
		rec.Blocks, rec.Size = 0, int64(rec.Blocks)
	}
	return rec, nil
}

// ReadRecord returns the file's record, or nil if it has none.
func (m *Modes) ReadRecord(r Ref) (*Record, error) {
	var data [recordLength + 1]byte
	n, err := r.GetXattr(RecordName, data[:])
	if errors.Is(err, unix.EACCES) {
		// Listing needs no permission, and spares a file without a record the change of mode.
		if names, err := r.ListXattrs(); err != nil || !slices.Contains(names, RecordName) {
			return nil, err
		}
		err = m.Widened(r, func() (err error) {
			n, err = r.GetXattr(RecordName, data[:])
			return err
		})
	}
	switch {
	case errors.Is(err, unix.ENODATA):
		return nil, nil
	case errors.Is(err, unix.ERANGE):
		return nil, ErrRecord
	case err != nil:
		return nil, fmt.Errorf("reading its record: %w", err)
	}
	return decodeRecord(data[:n])
}

// WriteRecord replaces the file's record.
func (m *Modes) WriteRecord(r Ref, rec *Record) error {
	return m.Widened(r, func() error { return r.SetXattr(RecordName, rec.encode(), 0) })
}

// StoredName is the name under which a program's extended attribute is kept. It is the same name, except that one
// that could be taken for the record gains a '+'. So a store can itself be copied into a volume.
func StoredName(name string) string {
	if strings.TrimRight(name, "+") == RecordName {
		return name + "+"
	}
	return name
}

// ShownName undoes StoredName. It reports false for the record.
func ShownName(stored string) (string, bool) {
	if strings.TrimRight(stored, "+") == RecordName {
		return strings.CutSuffix(stored, "+")
	}
	return stored, true
}

// CheckPlain fails for a file of a store that was copied into the volume, whose record is kept under another name.
func CheckPlain(r Ref) error {
	if names, err := r.ListXattrs(); err != nil || !slices.Contains(names, StoredName(RecordName)) {
		return err
	}
	return errors.New("it belongs to a copy of another store, which would lose its records; move that copy out first")
}
