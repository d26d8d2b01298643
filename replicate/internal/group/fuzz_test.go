package group

import (
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/replicate/internal/roster"
)

func TestANewerTokenAsksForAnUpgrade(t *testing.T) {
	if _, err := ParseToken(" Harmonium-Invite-2-abc"); err == nil || !strings.Contains(err.Error(), "format 2") {
		t.Error(err)
	}
}

func FuzzToken(f *testing.F) {
	id := roster.IDOf(make([]byte, 32))
	token := Token{Group: id, Inviter: id, secret: make([]byte, secretBytes), Addresses: []string{"nas.local:7370", "[::1]:1"}}.String()
	raw, _ := tokenSpelling.DecodeString(strings.ToUpper(token[len(tokenPrefix):]))
	f.Add([]byte(token))
	f.Add(raw[:len(raw)-checkBytes])
	f.Fuzz(func(t *testing.T, data []byte) {
		check := object.Sum(data)
		for _, text := range []string{string(data), tokenSpelling.EncodeToString(slices.Concat(data, check[:checkBytes]))} {
			token, err := ParseToken(text)
			if err != nil {
				continue
			}
			again, err := ParseToken(strings.ToUpper(token.String()))
			if err != nil || !reflect.DeepEqual(again, token) || roster.KeyOf(token.Group) == nil || len(token.Addresses) > roster.MostAddresses {
				t.Errorf("%#v comes back as %#v: %v", token, again, err)
			}
		}
	})
}
