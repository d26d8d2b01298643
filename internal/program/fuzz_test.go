package program

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	"github.com/harmonium-fs/harmonium/internal/job"
)

func TestADescriptionIsRefusedWithTheCause(t *testing.T) {
	for text, want := range map[string]string{
		`{"summary": "a"}`:                                         `must say "protocol": 1`,
		`{"inputs": {"a": 1}, "protocol": 2}`:                      "upgrade harmonium",
		`{"protocol": 1}` + strings.Repeat(" ", 2*mostDescription): "64 KiB",
	} {
		var answer bounded
		fmt.Fprint(&answer, text)
		if _, err := parseDescription(answer.data); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.40s: %v", text, err)
		}
	}
}

func FuzzDescription(f *testing.F) {
	f.Add([]byte(`{"protocol": 1, "summary": "a", "inputs": ["source"], "required": ["b"], "optional": [], "pure": true, "contract": true, "cleanup": true}`))
	f.Add([]byte("\uFEFF{\"protocol\": 1}\r\n"))
	f.Fuzz(func(t *testing.T, answer []byte) {
		d, err := parseDescription(answer)
		spelled, _ := json.Marshal(d)
		if err != nil || len(spelled) > mostDescription {
			return
		}
		if again, err := parseDescription(spelled); err != nil || d.Protocol != job.Protocol || fmt.Sprint(again) != fmt.Sprint(d) {
			t.Errorf("%+v comes back as %+v: %v", d, again, err)
		}
	})
}
