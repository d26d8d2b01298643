package group

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"crypto/subtle"
	"encoding/base32"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/harmonium-fs/harmonium/internal/config"
	"github.com/harmonium-fs/harmonium/internal/lazy"
	"github.com/harmonium-fs/harmonium/internal/newer"
	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/replicate/internal/link"
	"github.com/harmonium-fs/harmonium/replicate/internal/peerwire"
	"github.com/harmonium-fs/harmonium/replicate/internal/roster"
)

const (
	tokenPrefix = "harmonium-invite-1-"
	secretBytes = 16
	checkBytes  = 4
	mostToken   = 8 << 10
	// mostInvitations are remembered. A new one takes the place of the oldest.
	mostInvitations = 64
)

var tokenSpelling = base32.StdEncoding.WithPadding(base32.NoPadding)

var newerToken = lazy.Regexp(`(?i)harmonium-invite-([2-9]|[1-9]\d{1,3})-`)

// Role is what an invited device may not do.
type Role struct {
	StorageOnly bool `json:"storage_only,omitempty"`
	ReadOnly    bool `json:"read_only,omitempty"`
	// Acquisition is that of roster.Device.
	Acquisition string `json:"acquisition,omitempty"`
}

type invitation struct {
	// Hash is that of the secret.
	Hash []byte `json:"hash"`
	Role
	Expires time.Time `json:"expires"`
	UsedBy  ID        `json:"used_by,omitempty"`
}

// Token is an invitation as the invited device has it.
type Token struct {
	Group, Inviter ID
	Addresses      []string
	secret         []byte
}

func (t Token) String() string {
	raw := slices.Concat(roster.KeyOf(t.Group), roster.KeyOf(t.Inviter), t.secret, []byte(strings.Join(t.Addresses, " ")))
	check := object.Sum(raw)
	return tokenPrefix + strings.ToLower(tokenSpelling.EncodeToString(append(raw, check[:checkBytes]...)))
}

// ParseToken undoes String, in any letter case and with any spacing.
func ParseToken(text string) (Token, error) {
	const keys = 2 * ed25519.PublicKeySize
	bad := errors.New("that is not a token, or part of it is missing; give all that harmonium peer invite printed")
	if len(text) > mostToken {
		return Token{}, bad
	} else if found := newerToken().FindStringSubmatch(text); found != nil {
		return Token{}, newer.Format("that token", found[1], "1")
	}
	digits, _ := strings.CutPrefix(strings.ToLower(strings.Join(strings.Fields(text), "")), tokenPrefix)
	raw, err := tokenSpelling.DecodeString(strings.ToUpper(digits))
	end := len(raw) - checkBytes
	if err != nil || end < keys+secretBytes {
		return Token{}, bad
	}
	t := Token{Group: roster.IDOf(raw[:keys/2]), Inviter: roster.IDOf(raw[keys/2 : keys]), secret: raw[keys:][:secretBytes], Addresses: strings.Fields(string(raw[keys+secretBytes : end]))}
	if check := object.Sum(raw[:end]); !bytes.Equal(check[:checkBytes], raw[end:]) || len(t.Addresses) > roster.MostAddresses ||
		slices.ContainsFunc(t.Addresses, func(address string) bool { return config.Address(address, false) != nil }) {
		return Token{}, bad
	}
	return t, nil
}

// Invite returns a token that lets one device in, until it expires by this device's clock.
func (g *Group) Invite(role Role, lasts time.Duration) (Token, error) {
	g.saving.Lock()
	defer g.saving.Unlock()
	r := g.Roster()
	if !r.Full(g.Self) {
		return Token{}, errors.New("only a full member can invite; run this on one")
	}
	t := Token{Group: r.Group, Inviter: g.Self, Addresses: r.Member(g.Self).Card.Addresses, secret: make([]byte, secretBytes)}
	if _, err := io.ReadFull(g.Random, t.secret); err != nil {
		return Token{}, err
	}
	hash := object.Sum(t.secret)
	return t, g.save(r, func(m *memory) {
		m.Invitations = append(m.Invitations[max(0, len(m.Invitations)+1-mostInvitations):], invitation{Hash: hash[:], Role: role, Expires: g.Now().Add(lasts)})
	})
}

// Joined answers a join. The device that has used a token may use it again while it is a member, since the first answer
// may have been lost.
func (g *Group) Joined(caller ID, secret []byte) ([]*peerwire.Signed, error) {
	hash, i := object.Sum(secret), -1
	err := g.amend(func(r *roster.Roster) (*roster.Roster, error) {
		i = slices.IndexFunc(g.memory.Invitations, func(in invitation) bool { return subtle.ConstantTimeCompare(in.Hash, hash[:]) == 1 })
		if i < 0 {
			return nil, link.Refusef("the token is not one that it has given out")
		}
		switch in := g.memory.Invitations[i]; {
		case in.UsedBy == caller && r.Member(caller) != nil:
			return r, nil
		case in.UsedBy != "":
			return nil, link.Refusef("the token has been used")
		case g.Now().After(in.Expires):
			return nil, link.Refusef("the token has expired")
		case len(r.Others(caller)) >= roster.MostMembers:
			return nil, link.Refusef("a group has at most %d members", roster.MostMembers)
		}
		s := r.Next(peerwire.Kind_ADMISSION, caller)
		s.StorageOnly, s.ReadOnly = &g.memory.Invitations[i].StorageOnly, &g.memory.Invitations[i].ReadOnly
		if acquisition := g.memory.Invitations[i].Acquisition; acquisition != "" {
			s.Acquisition = &acquisition
		}
		return g.withOwn(r, s)
	}, func(m *memory) { m.Invitations[i].UsedBy = caller })
	if err != nil {
		return nil, err
	}
	return g.Roster().Statements(), nil
}

// Join enters the token's group, in place of the one that the device is in. The network must know the token's addresses.
func (g *Group) Join(ctx context.Context, t Token) error {
	own := g.Roster().Device(g.Self).Card
	if t.Inviter == g.Self {
		return errors.New("this device gave out that token; use it on the one that is to join")
	}
	var statements []*peerwire.Signed
	var err error
	// The inviter may call its new member before its answer has come, be taken for a stranger, and hang up.
	for tries, began := 0, g.Now(); tries < 4 && g.Now().Sub(began) < 2*time.Second; tries++ {
		err = g.call(ctx, t.Inviter, link.Stall, func(c *link.Client) (err error) {
			statements, err = c.Join(ctx, t.secret)
			return err
		})
		if _, silent := errors.AsType[Unanswered](err); !silent {
			break
		}
	}
	if u, ok := errors.AsType[Unanswered](err); ok {
		return fmt.Errorf("the inviting device cannot be reached at %s (%w); check that its volume is mounted, then retry", strings.Join(t.Addresses, " or "), u.Cause)
	} else if err != nil {
		return fmt.Errorf("the inviting device refuses: %w; ask for a new token with harmonium peer invite", err)
	}
	return g.amend(func(r *roster.Roster) (*roster.Roster, error) {
		if r.Group != t.Group {
			r = roster.Empty(t.Group)
		}
		if r = r.Merge(statements, true); r.Member(g.Self) == nil {
			return nil, errors.New("the inviting device has not let this one in; ask for a new token with harmonium peer invite")
		}
		s := r.Next(peerwire.Kind_CARD, g.Self)
		s.Card = own
		return g.withOwn(r, s)
	}, func(m *memory) { m.Invitations = nil })
}
