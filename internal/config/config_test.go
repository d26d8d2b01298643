package config

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"
)

func write(t *testing.T, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "harmonium.toml")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestFilesAsEditorsSaveThem(t *testing.T) {
	const clean = "# café\nquota = \"60M\"\nmin_free = 1024\nhard = true\n"
	utf16 := func(order unicode.Endianness, bom unicode.BOMPolicy) string {
		text, _ := unicode.UTF16(order, bom).NewEncoder().String(clean)
		return text
	}
	for name, text := range map[string]string{
		"clean": clean, "bom": "\ufeff" + clean, "crlf": strings.ReplaceAll(clean, "\n", "\r\n"),
		"cr": strings.ReplaceAll(clean, "\n", "\r"), "latin1": strings.ReplaceAll(clean, "é", "\xe9"),
		"utf16le": utf16(unicode.LittleEndian, unicode.UseBOM), "utf16be unmarked": utf16(unicode.BigEndian, unicode.IgnoreBOM),
		"case": strings.NewReplacer("quota", "Quota", "min_free", "MIN-FREE").Replace(clean),
	} {
		c, err := Load(write(t, text))
		if err != nil || c.Quota.String() != "60M" || c.MinFree.String() != "1024" || !c.Hard || !c.Passthrough {
			t.Errorf("%s: %+v, %v", name, c, err)
		}
	}
}

func TestBadLinesAreNamed(t *testing.T) {
	for text, want := range map[string]string{
		"hard = true\nquota = 60M\n":     "harmonium.toml:2: ",
		"\n\nquota = \"lots\"\n":         `harmonium.toml:3: quota: "lots" is not a size`,
		"qouta = \"1G\"\n":               "harmonium.toml:1: qouta: there is no such setting",
		"hard = \"maybe\"\n":             "neither true nor false",
		"policy = \"best\"\n":            "use lru",
		"quota = 1\nQuota = 2\n":         "set twice",
		strings.Repeat("# ...\n", 1<<18): "limit of 1 MiB",
	} {
		if _, err := Load(write(t, text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.30q: got %v, want %q", text, err, want)
		}
	}
}

func TestEditKeepsCommentsAndRefusesBadValues(t *testing.T) {
	path := write(t, "# mine\nQuota = \"1G\"  # for now\n")
	if err := Edit(path, map[string]any{Quota: "2G", Hard: true}); err != nil {
		t.Fatal(err)
	}
	if err := Edit(path, map[string]any{Quota: "lots"}); err == nil {
		t.Error("a bad size was accepted")
	}
	got, _ := os.ReadFile(path)
	if want := "# mine\nquota = \"2G\"  # for now\nhard = true\n"; string(got) != want {
		t.Errorf("got %q, want %q", got, want)
	}
}
