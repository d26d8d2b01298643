package object

import (
	"crypto/aes"
	"crypto/cipher"
	"encoding/binary"

	"github.com/zeebo/blake3"
)

const (
	cipherNone = 0
	cipherGCM  = 1
	// sealBytes is what the cipher adds to each part.
	sealBytes = 16
)

// Key is a volume's secret.
type Key [32]byte

// Derive returns 32 bytes that are good for one purpose and one name, and tell nothing of the key.
func (k *Key) Derive(purpose, name string) (derived [32]byte) {
	blake3.DeriveKey("harmonium 1 "+purpose, append(k[:len(k):len(k)], name...), derived[:])
	return derived
}

// sealer encrypts the parts of one pack. Without a key it leaves them as they are.
//
// Each pack has a random name, and so a key of its own. A part's nonce is its offset, which no other part has.
type sealer struct{ aead cipher.AEAD }

func newSealer(key *Key, packName string) sealer {
	if key == nil {
		return sealer{}
	}
	derived := key.Derive("pack", packName)
	block, _ := aes.NewCipher(derived[:]) // neither fails for a key of 32 bytes
	aead, _ := cipher.NewGCM(block)
	return sealer{aead}
}

func (s sealer) header() string {
	if s.aead == nil {
		return packMagic + string(rune(cipherNone))
	}
	return packMagic + string(rune(cipherGCM))
}

func nonce(offset int64) []byte {
	return binary.LittleEndian.AppendUint64(make([]byte, 4, 12), uint64(offset))
}

// seal appends a part to the pack.
func (s sealer) seal(pack, part []byte) []byte {
	if s.aead == nil {
		return append(pack, part...)
	}
	return s.aead.Seal(pack, nonce(int64(len(pack))), part, nil)
}

// open undoes seal, and reports whether the part is authentic. It may use into, which may be stored itself.
func (s sealer) open(into, stored []byte, offset int64) ([]byte, bool) {
	if s.aead == nil {
		return stored, true
	}
	part, err := s.aead.Open(into[:0], nonce(offset), stored, nil)
	return part, err == nil
}
