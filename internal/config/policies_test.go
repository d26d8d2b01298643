package config

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"
)

func outline(p *Policies) (text string) {
	for _, one := range p.Placements {
		text += fmt.Sprintln(one.Name, one.Items, one.Devices, one.Relation)
	}
	return text
}

func TestTheExampleReadsAlikeHoweverItIsSaved(t *testing.T) {
	clean, err := ReadPolicies("../../docs/placement.toml")
	if err != nil || len(clean.Placements) != 8 {
		t.Fatal(clean, err)
	}
	wide, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(clean.Text)
	for name, text := range map[string]string{
		"a mark": "\ufeff" + clean.Text, "CRLF": strings.ReplaceAll(clean.Text, "\n", "\r\n"), "UTF-16": wide,
		"capitals": strings.NewReplacer("[[policy]]", "[[Policy]]", "copies ", "Copies ", `"any"`, `"ANY"`, "max_cost", "max-cost").Replace(clean.Text),
	} {
		path := filepath.Join(t.TempDir(), "p.toml")
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		} else if got, err := ReadPolicies(path); err != nil || outline(got) != outline(clean) {
			t.Error(name, err)
		}
	}
}

func TestFaultsInPoliciesNameTheirLines(t *testing.T) {
	long := "[predicates]\np = '" + strings.Repeat("a||", 1300) + "a'\n"
	doubling := "[predicates]\np0 = 'size > 1'\n"
	for i := range 40 {
		doubling += fmt.Sprintf("p%d = 'p%d && p%[2]d'\n", i+1, i)
	}
	for text, want := range map[string]string{
		"[[policy]]\ncopies = 'some'":                                              `p:2: copies: "some" is no count`,
		"# caf\ufffd\n[[policy]]\nname = '#1 caf\ufffd'":                           "p:3: name: it has a letter of another encoding",
		"[[policy]]\ncopies\u00a0= 1":                                              "p:2: it has a no-break space",
		"[[policy]]\ncopies = 0":                                                   `p:2: copies: at least 0`,
		"[[policy]]\nname = 'a'":                                                   "p:1: a policy needs just one",
		"[[policy]]\ncopies = 1\nmax_cost = 1":                                     "p:1: a policy needs just one",
		"[[policy]]\nmax_cost = nan":                                               "p:2: max_cost",
		"[[policy]]\nmax_size = '10%'":                                             "p:2: max_size",
		"[[policy]]\ncopies = 1\nitems = ''":                                       "p:3: items: it is empty",
		"[[policy]]\ncopies = 'none'\ndevices = 'free < 1'":                        "p:3: devices: each device follows",
		"[[policy]]\ncopies = 1\ndevices = 'latency_ms < 1'":                       "p:3: devices: latency_ms needs a device",
		"[policy]\ncopies = 1":                                                     "p:1: policy: start each with the line [[policy]]",
		"\n[[polciy]]\ncopies = 1":                                                 "p:2: polciy: a policy file has only",
		"[predicates]\na = 'size >'":                                               "p:2: a: unexpected",
		"[[consistency]]\nitems = 'size > 1'\nlevel = 'sequential'":                "p:2: items: a level is needed before",
		"[[consistency]]\nitems = '*'\nlevel = 'bounded'":                          `p:3: level: "bounded" needs conit`,
		doubling + "[[policy]]\ncopies = 1\nitems = 'p40'":                         "used over 256 times",
		long + "[[policy]]\ncopies = 1\nitems = 'p||p||p||p||p'":                   "over 16384 characters",
		strings.Repeat("[[policy]]\ncopies = 1\n", MostPolicies+1):                 "at most 63 policies",
		strings.Repeat("#", MostPolicyBytes+1):                                     "larger than the limit",
		"[[policy]]\nname = 'a'\ncopies = 1\n[[policy]]\nname = 'a'\ncopies = 2\n": "p:5: name: another policy",
	} {
		if _, err := ParsePolicies("p", text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.60q: %v", text, err)
		}
	}
}

func TestAPolicyFileMayNameItsFormat(t *testing.T) {
	for text, want := range map[string]string{"format = 1\n[[policy]]\ncopies = 1": "<nil>", "format = 2\n[[budget]]": "upgrade harmonium", "format = 'new'": "format = 1"} {
		if _, err := ParsePolicies("p", text); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%q: %v", text, err)
		}
	}
}
