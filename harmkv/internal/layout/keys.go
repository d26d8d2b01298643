// Package layout is how HarmKV's keys and values are stored in LevelDB. Nearly all of a program's own are stored as
// they are. docs/formats.md has the rest.
package layout

import (
	"bytes"
	"encoding/binary"

	"github.com/syndtr/goleveldb/leveldb/comparer"
	"github.com/syndtr/goleveldb/leveldb/util"
)

// reserved begins HarmKV's own keys. The byte after it gives the kind.
const reserved = "\xff\xffharmkv\x00"

// Kind is a kind of HarmKV's own keys.
type Kind byte

const (
	// escaped is a program's key that itself begins with reserved.
	escaped Kind = 0
	// Dossiers and Retained are by identity. Index has the identity of each key that is contracted or in the graph.
	Dossiers Kind = 'd'
	Index    Kind = 'i'
	Retained Kind = 'r'
	// Garbage has one key, without a name, from a contraction until the compaction that frees its disk.
	Garbage Kind = 'g'
)

// IsReserved reports whether a key, a program's or a stored one, has the reserved prefix.
func IsReserved(key []byte) bool {
	return len(key) >= len(reserved) && string(key[:len(reserved)]) == reserved
}

// Key returns the key of this kind for a name.
func (k Kind) Key(name []byte) []byte { return append(append([]byte(reserved), byte(k)), name...) }

// Item returns the key of this kind for an identity.
func (k Kind) Item(id int64) []byte { return k.Key(EncodeID(id)) }

// Range has all the keys of this kind.
func (k Kind) Range() *util.Range { return &util.Range{Start: k.Key(nil), Limit: (k + 1).Key(nil)} }

// Has reports whether a stored key is of this kind.
func (k Kind) Has(stored []byte) bool { return IsOwn(stored) && Kind(stored[len(reserved)]) == k }

// Name undoes Kind.Key.
func Name(stored []byte) []byte { return stored[len(reserved)+1:] }

// Own has all of HarmKV's own keys.
func Own() *util.Range { return &util.Range{Start: Kind(1).Key(nil), Limit: Kind(0xff).Key(nil)} }

// EncodeID returns an identity as it is stored.
func EncodeID(id int64) []byte { return binary.BigEndian.AppendUint64(nil, uint64(id)) }

// DecodeID returns 0 for what is not an identity.
func DecodeID(stored []byte) int64 {
	if len(stored) != 8 {
		return 0
	}
	return int64(binary.BigEndian.Uint64(stored))
}

// Key returns a program's key as it is stored, which keeps the order of keys.
func Key(key []byte) []byte {
	if IsReserved(key) {
		return escaped.Key(key[len(reserved):])
	}
	return key
}

// Range is Key for both ends.
func Range(r *util.Range) *util.Range {
	if r == nil {
		return nil
	}
	return &util.Range{Start: Key(r.Start), Limit: Key(r.Limit)}
}

// IsOwn reports whether a stored key is not a program's.
func IsOwn(stored []byte) bool {
	return IsReserved(stored) && len(stored) > len(reserved) && Kind(stored[len(reserved)]) != escaped
}

// ProgramKey undoes Key.
func ProgramKey(stored []byte) []byte {
	if IsReserved(stored) && len(stored) > len(reserved) {
		return append([]byte(reserved), Name(stored)...)
	}
	return stored
}

// Comparer returns an order of stored keys in which a program's own comparer, if it has one, sees only its own keys.
func Comparer(c comparer.Comparer) comparer.Comparer {
	if c == nil || c.Name() == comparer.DefaultComparer.Name() {
		return c
	}
	return ownLast{c}
}

type ownLast struct{ comparer.Comparer }

func (c ownLast) Compare(a, b []byte) int {
	switch ownA, ownB := IsOwn(a), IsOwn(b); {
	case ownA && ownB:
		return bytes.Compare(a, b)
	case ownA:
		return 1
	case ownB:
		return -1
	}
	return c.Comparer.Compare(ProgramKey(a), ProgramKey(b))
}

func (c ownLast) Separator(dst, a, b []byte) []byte {
	if IsReserved(a) || IsReserved(b) {
		return nil
	}
	return c.Comparer.Separator(dst, a, b)
}

func (c ownLast) Successor(dst, b []byte) []byte {
	if IsReserved(b) {
		return nil
	}
	return c.Comparer.Successor(dst, b)
}
