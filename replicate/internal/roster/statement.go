package roster

import (
	"crypto/ed25519"
	"encoding/base32"
	"errors"
	"slices"
	"strings"

	"github.com/harmonium-fs/harmonium/internal/config"
	"github.com/harmonium-fs/harmonium/internal/wire"
	"github.com/harmonium-fs/harmonium/replicate/internal/peerwire"
)

const (
	signedPrefix = "harmonium statement 1"
	// MostAddresses bounds those of a card.
	MostAddresses = 16
	mostStatement = 16 << 10
)

// ID names a device by its public key.
type ID = string

var spelling = base32.StdEncoding.WithPadding(base32.NoPadding)

// IDOf returns the name of the device that has a key.
func IDOf(key ed25519.PublicKey) ID { return strings.ToLower(spelling.EncodeToString(key)) }

// KeyOf undoes IDOf. It returns nil for what is no name.
func KeyOf(id ID) ed25519.PublicKey {
	key, err := spelling.DecodeString(strings.ToUpper(id))
	if err != nil || len(key) != ed25519.PublicKeySize || IDOf(key) != id {
		return nil
	}
	return key
}

// Verify reports whether a device has signed a message.
func Verify(id ID, message, signature []byte) bool {
	key := KeyOf(id)
	return key != nil && ed25519.Verify(key, message, signature)
}

// Sign makes a statement one of the key's device.
func Sign(key ed25519.PrivateKey, s *peerwire.Statement) *peerwire.Signed {
	s.Signer = IDOf(key.Public().(ed25519.PublicKey))
	message := wire.Encode(signedPrefix, s)
	return &peerwire.Signed{Statement: message[len(signedPrefix):], Signature: ed25519.Sign(key, message)}
}

// An entry is a statement that is well formed and truly its signer's.
type entry struct {
	*peerwire.Statement
	signed *peerwire.Signed
}

func open(signed *peerwire.Signed) (entry, error) {
	s := &peerwire.Statement{}
	if len(signed.Statement) > 2*mostStatement+config.MostPolicyBytes || wire.Decode(signed.Statement, s) != nil || KeyOf(s.Device) == nil || s.Number < 1 || s.Number > 1<<40 ||
		!Verify(s.Signer, slices.Concat([]byte(signedPrefix), signed.Statement), signed.Signature) {
		return entry{}, errors.New("a statement is malformed or forged")
	}
	if isPolicies := s.Kind == peerwire.Kind_POLICIES; isPolicies && (s.Policies == nil || s.Device != s.Signer) || !isPolicies && len(signed.Statement) > mostStatement {
		return entry{}, errors.New("a statement is malformed or too long")
	}
	if s.Kind == peerwire.Kind_CARD && (s.Card == nil || s.Device != s.Signer || !sound(s.Card)) {
		return entry{}, errors.New("a device's description is malformed")
	}
	return entry{s, signed}, nil
}

func sound(card *peerwire.Card) bool {
	name, err := config.DeviceName(card.Name)
	return err == nil && name == card.Name && config.CheckAttributes(card.Attributes) == nil && len(card.Addresses) <= MostAddresses &&
		!slices.ContainsFunc(card.Addresses, func(address string) bool { return config.Address(address, false) != nil })
}
