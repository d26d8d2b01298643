package anzere

import (
	"encoding/json"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/harmonium-fs/harmonium/internal/wire"
	"github.com/harmonium-fs/harmonium/replicate/internal/notes"
	"github.com/harmonium-fs/harmonium/replicate/internal/peerwire"
)

// FuzzSurvey replaces a stored one. That must count as none, or be fit to plan with and to pass on.
func FuzzSurvey(f *testing.F) {
	f.Add([]byte(`{"version": 1, "note": {"digest": 7, "places": [{"id": "a", "have": "AQAAAAAAAAA=", "latency": {"b": 2}}]}}`))
	f.Add([]byte(`{"version": 1, "note": {"digest": 7, "places": [null]}}`))
	f.Add([]byte(`{"version": 2, "note": {"digest": 7}}`))
	dir := f.TempDir()
	f.Fuzz(func(t *testing.T, note []byte) {
		if err := os.WriteFile(filepath.Join(dir, "a.json"), note, 0o600); err != nil {
			t.Fatal(err)
		}
		s, passed := loadSurvey(notes.In(dir), "a"), new(peerwire.Survey)
		var envelope struct{ Version int }
		if _ = json.Unmarshal(note, &envelope); slices.Contains(s.Places, nil) || envelope.Version != 1 && s.Digest != 0 {
			t.Fatalf("it is taken for %v", s)
		}
		if err := wire.Decode(wire.Encode("", s), passed); err != nil || !passed.Equals(s) {
			t.Errorf("%v is passed on as %v: %v", s, passed, err)
		}
	})
}
