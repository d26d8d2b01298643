package roster

import (
	"bytes"
	"crypto/ed25519"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/harmonium-fs/harmonium/internal/config"
	"github.com/harmonium-fs/harmonium/replicate/internal/peerwire"
)

type member struct {
	key ed25519.PrivateKey
	id  ID
	*Roster
}

func members(n int) (all []*member) {
	for i := range n {
		key := ed25519.NewKeyFromSeed(bytes.Repeat([]byte{byte(i)}, ed25519.SeedSize))
		all = append(all, &member{key: key, id: IDOf(key.Public().(ed25519.PublicKey))})
		all[i].Roster = Empty(all[0].id)
	}
	all[0].say(peerwire.Kind_ADMISSION, all[0], false)
	return all
}

func (m *member) say(kind peerwire.Kind, about *member, storageOnly bool) {
	s := m.Next(kind, about.id)
	s.StorageOnly = &storageOnly
	if m.Roster = m.Merge([]*peerwire.Signed{Sign(m.key, s)}, false); kind == peerwire.Kind_ADMISSION {
		about.Roster = about.Merge(m.Statements(), true)
	}
}

func (m *member) hear(from *member) { m.Roster = m.Merge(from.Statements(), m.Full(from.id)) }

func TestWhoMayAdmitAndRemove(t *testing.T) {
	all := members(6)
	a, b, store, early, late, stranger := all[0], all[1], all[2], all[3], all[4], all[5]
	a.say(peerwire.Kind_ADMISSION, b, false)
	a.say(peerwire.Kind_ADMISSION, store, true)
	b.say(peerwire.Kind_ADMISSION, early, false)
	a.hear(b)
	a.say(peerwire.Kind_REMOVAL, b, false)
	b.say(peerwire.Kind_ADMISSION, late, false)
	store.hear(b)
	stranger.Roster = a.Roster
	for _, usurper := range []*member{store, stranger} {
		s := usurper.Next(peerwire.Kind_ADMISSION, stranger.id)
		a.Roster = a.Merge([]*peerwire.Signed{Sign(usurper.key, s), Sign(usurper.key, usurper.Next(peerwire.Kind_REMOVAL, a.id))}, true)
	}
	forged := Sign(stranger.key, a.Next(peerwire.Kind_ADMISSION, stranger.id))
	forged.Statement = bytes.Replace(forged.Statement, []byte(stranger.id), []byte(a.id), 1)
	a.Roster = a.Merge([]*peerwire.Signed{forged}, true)
	a.hear(store)
	store.hear(a)
	for _, m := range []*member{a, store} {
		if got, want := m.Others(""), slices.Sorted(slices.Values([]ID{a.id, store.id, early.id})); !slices.Equal(got, want) {
			t.Errorf("the members are %v, want %v", got, want)
		}
	}
}

func TestMembersThatHaveHeardEachOtherAgree(t *testing.T) {
	for seed := range uint64(30) {
		random, all := rand.New(rand.NewPCG(seed, 0)), members(7)
		for range 40 {
			m, other := all[random.IntN(len(all))], all[random.IntN(len(all))]
			switch choice := random.IntN(6); {
			case !m.Full(m.id) || m == other:
			case choice < 2:
				m.say(peerwire.Kind_ADMISSION, other, false)
			case choice == 2 && other != all[0] && m.Member(other.id) != nil:
				m.say(peerwire.Kind_REMOVAL, other, false)
			default:
				m.hear(other)
			}
		}
		for range 2 * len(all) {
			for _, m := range all {
				if all[0].Member(m.id) != nil {
					all[0].hear(m)
					m.hear(all[0])
				}
			}
		}
		for _, m := range all {
			if all[0].Member(m.id) != nil && !slices.Equal(m.Others(""), all[0].Others("")) {
				t.Errorf("seed %d: %v, and the founder has %v", seed, m.Others(""), all[0].Others(""))
			}
		}
	}
}

func TestAllComeToTheSamePolicies(t *testing.T) {
	all := members(3)
	a, b, store := all[0], all[1], all[2]
	a.say(peerwire.Kind_ADMISSION, b, false)
	a.say(peerwire.Kind_ADMISSION, store, true)
	apply := func(m *member, text string) {
		s := m.Next(peerwire.Kind_POLICIES, m.id)
		s.Policies = &peerwire.Policies{Text: text}
		m.Roster = m.Merge([]*peerwire.Signed{Sign(m.key, s)}, false)
	}
	expect := func(want ...string) {
		t.Helper()
		for _, pair := range [][2]*member{{a, b}, {a, store}, {b, a}, {store, a}} {
			pair[0].hear(pair[1])
		}
		for _, m := range all {
			if p, _ := m.Policies(); m.Digest() != a.Digest() || !slices.Contains(want, p.Text) {
				t.Fatal(p, want)
			}
		}
	}
	apply(a, "one")
	apply(b, "other")
	expect("one", "other")
	statements, long := len(a.Statements()), strings.Repeat("#", config.MostPolicyBytes)
	apply(b, long)
	expect(long)
	apply(store, "usurped")
	if expect(long); len(a.Statements()) != statements {
		t.Error("the earlier policies are still in the roster")
	}
}
