package config

import (
	"fmt"
	"reflect"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/bmatcuk/doublestar/v4"
	"github.com/pelletier/go-toml/v2"
)

const everySetting = `quota = "1.5G" # a remark
read_timeout = "2m"
parity = "10%"
dashboard = "localhost:8470"

[[remote]]
name = "nas"
url = "sftp://me@nas/disk?identity=/key"
upload_limit = "2M/s"
attributes = ["price=0.02"]

[[offer]]
name = "cloud"
url = "s3://bucket"
fee = 3
latency_ms = ["laptop=20"]

[[rule]]
items = 'ext == "mp4"'
remotes = ["nas"]

[peer]
name = "laptop"
listen = ":7370"

[backup]
copies = 2

[sync]
filter = 'rating > 3'
ignore = ["*.tmp", "/build/"]

[cloudlet]
remote = "nas"
availability = "99.9%"
`

func expectShortMessage(t *testing.T, err error) {
	t.Helper()
	if err != nil && (!strings.HasPrefix(err.Error(), "f:") || len(err.Error()) > 2000) {
		t.Errorf("the message is %d bytes, or names no file: %.300s", len(err.Error()), err)
	}
}

// settingsOf gives the values of a valid file, with the keys of its top and of [sync] in one spelling.
func settingsOf(text string) map[string]any {
	var spelled map[string]any
	_ = toml.Unmarshal([]byte(text), &spelled)
	all := map[string]any{}
	for key, value := range spelled {
		if table, _ := value.(map[string]any); canonical(key) == SyncTable {
			for key, value := range table {
				all[SyncTable+"."+canonical(key)] = fmt.Sprint(value)
			}
		} else {
			all[canonical(key)] = fmt.Sprint(value)
		}
	}
	return all
}

func FuzzSettings(f *testing.F) {
	f.Add(everySetting)
	f.Add("Quota = 5\n[Sync]\nignore = [\n  'a', # one\n  'b',\n]\n")
	f.Add("[[offer]]\nname = 'a'\nfee = 1\nstop = 'true'\nstart = '''\n[sync]\nignore = 1\n'''\n")
	f.Add("\"quota\" = '''\n5G'''\n[ 'sync' ] # mine\n")
	f.Fuzz(func(t *testing.T, text string) {
		_, err := Parse("f", text)
		if expectShortMessage(t, err); err != nil || strings.ContainsAny(text, "\r\\") { // ReadText leaves no CR, and an edit finds no key that has an escape
			return
		}
		want := settingsOf(text)
		want[Quota], want["sync.ignore"] = "7G", "[x]"
		lines, _ := splitLines("f", text)
		lines, err = Set(map[string]any{Quota: "7G"})("f", lines)
		if err == nil {
			lines, err = SetTable(SyncTable, map[string]any{Ignore: []string{"x"}})("f", lines)
		}
		edited := strings.Join(lines, "\n")
		if err != nil && !strings.Contains(err.Error(), "so that it can be edited") || err == nil && !reflect.DeepEqual(settingsOf(edited), want) {
			t.Errorf("an edit gives %q: %v", edited, err)
		}
	})
}

func FuzzPolicies(f *testing.F) {
	f.Add("[predicates]\nnew = 'age_days < 1'\n[[policy]]\nname = 'a'\nitems = 'new && !private'\ndevices = 'latency_ms.nas < 9'\ncopies = 'at least 2'\n")
	f.Add("[[policy]]\nmax_size = '5GB'\n[[policy]]\nmax_cost = 10\n[[consistency]]\nitems = 'ext == \"db\"'\nlevel = 'bounded'\nconit = 3\n")
	f.Fuzz(func(t *testing.T, text string) {
		p, err := ParsePolicies("f", text)
		if expectShortMessage(t, err); err != nil {
			return
		}
		expectShortMessage(t, p.CheckNames(nil, nil))
		for _, one := range p.Placements {
			key, value, _ := strings.Cut(one.Relation, " ")
			again := Placement{Most: Unbounded}
			if err := again.relate(key, value); err != nil || one.Least > one.Most ||
				!reflect.DeepEqual([]any{again.Least, again.Most, again.MaxSize, again.MaxCost}, []any{one.Least, one.Most, one.MaxSize, one.MaxCost}) {
				t.Errorf("%+v is shown as %s: %v", one, one.Relation, err)
			}
		}
	})
}

func FuzzURL(f *testing.F) {
	for _, text := range []string{"file:///mnt/a%20b", "sftp://me@[::1]:22/disk?identity=/key", "S3://bucket/prefix?endpoint=http://host:9000&region=x", "s3://me:hunter2@bucket"} {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		u, err := ParseURL(text)
		if err != nil {
			if strings.Contains(err.Error(), ":hunter2@") {
				t.Errorf("the password is repeated: %v", err)
			}
			return
		}
		if _, has := u.User.Password(); has {
			t.Error("it has a password")
		}
		if again, err := ParseURL(u.String()); len(u.String()) <= maxURL && (err != nil || again.Host != u.Host || again.Path != u.Path || again.RawQuery != u.RawQuery) {
			t.Errorf("%#v comes back as %#v: %v", u, again, err)
		}
	})
}

func FuzzPattern(f *testing.F) {
	f.Add("*.{tmp,bak}", "a/b.tmp")
	f.Add(" /build/**/[a-c]?/ ", "build/x/ab")
	for _, text := range []string{" !keep", "\t", `a\ `, `a\/`} {
		f.Add(text, "")
	}
	f.Fuzz(func(t *testing.T, text, name string) {
		pattern, err := Pattern(text)
		if err != nil || !utf8.ValidString(name) {
			return
		}
		if again, err := Pattern(pattern); err != nil || again != pattern || !doublestar.ValidatePattern(strings.TrimSuffix(pattern, "/")) {
			t.Fatalf("it is kept as %q, which is no pattern: %v", pattern, err)
		}
		name = "d" + strings.NewReplacer("/", "/d").Replace(name[:min(len(name), 12)])
		if s := (Sync{Ignore: []string{pattern}}); s.Ignores(name, true) && !s.Ignores(name+"/inside", false) {
			t.Errorf("%q is ignored, and what is in it is not", name)
		}
	})
}
