package dashboard

import (
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"

	"github.com/harmonium-fs/harmonium/internal/volume"
)

// post has a body name a file, and returns that or the error.
func post(t *testing.T, body string) (answer struct {
	Name  []byte
	Error string
}) {
	w, s := httptest.NewRecorder(), &server{conn: new(volume.Conn)}
	s.api(func(c *call) (any, error) {
		target, err := name(c.body.ID)
		return map[string][]byte{"name": []byte(target)}, err
	}).ServeHTTP(w, httptest.NewRequestWithContext(t.Context(), http.MethodPost, "/", strings.NewReader(body)))
	if err := json.Unmarshal(w.Body.Bytes(), &answer); err != nil || (w.Code == http.StatusOK) != (answer.Error == "") {
		t.Fatalf("it answers %d, %.200s: %v", w.Code, w.Body, err)
	}
	return answer
}

func TestALargeBodyIsRefused(t *testing.T) {
	if answer := post(t, `{"value": "`+strings.Repeat("a", mostBody)+`"}`); !strings.Contains(answer.Error, "of up to 2") {
		t.Error(answer)
	}
}

func FuzzBody(f *testing.F) {
	for _, target := range []string{"a/b\xff", "a/../..", "/etc"} {
		f.Add(`{"id": "` + nameOf(target).ID + `", "value": "10G"}`)
	}
	f.Add("null")
	f.Fuzz(func(t *testing.T, body string) {
		answer := post(t, body)
		if target := string(answer.Name); answer.Error != "" {
			return
		} else if target == "" || target[0] == '/' || slices.Contains(strings.Split(target, "/"), "..") {
			t.Errorf("%q is taken for a name in the volume", target)
		} else if again, err := name(nameOf(target).ID); err != nil || again != target {
			t.Errorf("%q comes back as %q: %v", target, again, err)
		}
	})
}
