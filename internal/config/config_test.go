package config

import (
	"errors"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"

	"github.com/harmonium-fs/harmonium/internal/rule"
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
		"policy = \"best\"\n":            "use one of lru",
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
	if err := Set(map[string]any{Quota: "2G", Hard: true}).Apply(path); err != nil {
		t.Fatal(err)
	}
	if err := Set(map[string]any{Quota: "lots"}).Apply(path); err == nil {
		t.Error("a bad size was accepted")
	}
	got, _ := os.ReadFile(path)
	if want := "# mine\nquota = \"2G\"  # for now\nhard = true\n"; string(got) != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

const withRemotes = `quota = "1G"

# the attic
[[remote]]
name = "NAS"
url = "file:///mnt/a%23b"  # mounted at boot

[[Rule]]
items = 'ext == "mp4" && size > 10 * MB'
remotes = [
  "nas",
]
`

func TestRemotesAndRules(t *testing.T) {
	path := write(t, withRemotes)
	for _, edit := range []Edit{
		SetRemote("cloud", map[string]any{URL: "s3://b/p?endpoint=http://h:1&region=r"}), SetRemote("nas", map[string]any{UploadLimit: "2M"}),
		Set(map[string]any{ReadTimeout: "5"}),
	} {
		if err := edit.Apply(path); err != nil {
			t.Fatal(err)
		}
	}
	c, err := Load(path)
	want := []Remote{{Name: "nas", URL: "file:///mnt/a%23b", Encrypt: true, Upload: 2 << 20}, {Name: "cloud", URL: "s3://b/p?endpoint=http://h:1&region=r", Encrypt: true}}
	if err != nil || !reflect.DeepEqual(c.Remotes, want) || c.ReadTimeout != 5*time.Second || !strings.Contains(c.Text, "# the attic\n[[remote]]") {
		t.Fatalf("%+v, %v", c, err)
	}
	for item, want := range map[rule.Item]bool{{Path: "a/B.MP4", Size: 2e7}: true, {Path: "a.mp4", Size: 5}: false, {Path: "mp4", Size: 2e7}: false} {
		if got, err := c.Rules[0].Items.Selects(item, time.Now()); got != want || err != nil {
			t.Errorf("%v: %v, %v", item, got, err)
		}
	}
	if err := RemoveRemote("nas").Apply(path); err == nil || !strings.Contains(err.Error(), `no remote "nas"`) {
		t.Errorf("a remote that a rule names was removed: %v", err)
	}
	if err := errors.Join(KeepAtHome().Apply(path), RemoveRemote("nas").Apply(path)); err != nil {
		t.Fatal(err)
	}
	if c, err = Load(path); err != nil || !reflect.DeepEqual(c.Remotes, want[1:]) || len(c.Rules) != 1 || len(c.Rules[0].Remotes) > 0 || c.Quota.String() != "1G" {
		t.Errorf("%+v, %v", c, err)
	}
}

func TestBadRemotesAndRulesAreNamed(t *testing.T) {
	for change, want := range map[[2]string]string{
		{"ext ==", "extension =="}:                           "toml:9: items: unknown name extension",
		{`ext == "mp4" && size > 10 * MB`, "size"}:           "toml:9: items: expected bool",
		{`  "nas",`, `  "nsa",`}:                             `toml:10: remotes: there is no remote "nsa"`,
		{"file:///mnt/a%23b", "ftp://host"}:                  "toml:6: url: the URL is not that of a remote",
		{"file:///mnt/a%23b", "sftp://me:hunter2@host/"}:     "toml:6: url: a URL must not hold credentials",
		{"file:///mnt/a%23b", "s3://b?secret_key=hunter2"}:   "has no option",
		{"[[Rule]]", "hard = true\n[[Rule]]"}:                "move its line above the first [[table]]",
		{"[[Rule]]", "[[Rule]]\ncontract = false\n[[Rule]]"}: "a rule needs items",
		{"[[Rule]]", "[[Rule]]\nitems = 'true'\n[[Rule]]"}:   "this rule does nothing",
		{"[[remote]]", "[remote]"}:                           "toml:4: remote: start each with the line [[remote]]",
		{`quota = "1G"`, `read_timeout = "soon"`}:            "toml:1: read_timeout: ",
	} {
		_, err := Load(write(t, strings.Replace(withRemotes, change[0], change[1], 1)))
		if err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%s: got %v, want %q", change[1], err, want)
		}
	}
}

func TestSyncSettings(t *testing.T) {
	c, err := Load(write(t, "[Sync]\r\nFilter = 'rating >= 4'\r\nignore = ['*.tmp', 'node_modules/', '/build/**/*.o', 'doc/{a,b}']\r\n"))
	if err != nil || c.Sync.Filter.String() != "rating >= 4" {
		t.Fatal(c, err)
	}
	for name, want := range map[string]bool{
		"a.tmp": true, "d/a.tmp": true, "a.tmp/inside": true, "a.tmpl": false, "x/node_modules/": true, "x/node_modules": false, "node_modules/a/b": true,
		"build/a.o": true, "build/x/y/a.o": true, "src/build/a.o": false, "doc/a": true, "x/doc/a": false, "doc/c": false,
	} {
		if name, isDir := strings.CutSuffix(name, "/"); c.Sync.Ignores(name, isDir) != want {
			t.Errorf("%s is ignored: %v", name, !want)
		}
	}
	for line, want := range map[string]string{
		"filter = 'rating >'": "position 8", "ignore = ['[a']": "is no pattern", "ignore = ['!keep']": "is no pattern", "ignore = ['/']": "is no pattern",
		"ignore = ['" + strings.Repeat("*a", 9) + "']": "up to 8 stars", "ignor = []": "no such setting",
		"ignore = [" + strings.Repeat("'a',", 257) + "]": "at most 256",
	} {
		if _, err := Load(write(t, "[sync]\n"+line)); err == nil || !strings.Contains(err.Error(), "toml:2: ") || !strings.Contains(err.Error(), want) {
			t.Errorf("%.30s: got %v, want %q", line, err, want)
		}
	}
}
