package config

import (
	"fmt"
	"strings"
	"testing"
)

func TestAnEditTakesAValueOfSeveralLinesForOne(t *testing.T) {
	const offer = "[[offer]]\nname = 'a'\nfee = 1\nstop = 'true'\nstart = '''\n[sync]\nignore = 1\n'''\n"
	path := write(t, offer+"['Sync']\nignore = [\n  'a', # one\n  'b',\n] # mine\nfilter = '*'\n")
	got, err := SetTable(SyncTable, map[string]any{Ignore: []string{"c"}}).Preview(path)
	if err != nil || got != offer+"['Sync']\nignore = [\"c\"] # mine\nfilter = '*'\n" {
		t.Errorf("%q, %v", got, err)
	}
	if _, err := Parse("f", offer+"[sync]\nfiltre = '*'\n"); err == nil || !strings.HasPrefix(err.Error(), "f:10: filtre") {
		t.Error(err)
	}
}

func TestAnEditMendsAMalformedLine(t *testing.T) {
	got, err := Set(map[string]any{Quota: "5G"}).Preview(write(t, "quota = 20G  # mine\n"))
	if err != nil || got != "quota = \"5G\"  # mine\n" {
		t.Errorf("%q, %v", got, err)
	}
}

func TestAnEditOfATableThatIsAValueIsRefused(t *testing.T) {
	path := write(t, "sync.filter = '*'\noffer = [{name = 'a', url = 's3://a', fee = 1}]\nremote = []\n")
	for i, edit := range []Edit{RemoveTable(SyncTable), SetTable(SyncTable, nil), SetOffer("a", nil), SetRemote("r", nil)} {
		if _, err := edit.Preview(path); err == nil || !strings.Contains(err.Error(), "so that it can be edited") {
			t.Errorf("edit %d: %v", i, err)
		}
	}
}

func TestAHugeFileGivesAShortMessage(t *testing.T) {
	var keys []string
	for i := range mostKeys + 1 {
		keys = append(keys, fmt.Sprintf("k%d = 1", i))
	}
	long := strings.Repeat("x", 10_000)
	for text, want := range map[string]string{
		strings.Join(keys, "\n"):                    "4096 keys",
		"quota = {" + strings.Join(keys, ",") + "}": "4096 keys",
		strings.Repeat("[[rule]]\n", mostKeys+1):    "4096 keys",
		strings.Repeat("a.", mostKeys) + "a = 1":    "4096 keys",
		"hard = '" + long + "'":                     "neither true nor false",
		long + " = 1":                               "no such setting",
		long + " = 1\n" + long + " = 1":             "correct the line",
	} {
		if _, err := Parse("f", text); err == nil || !strings.Contains(err.Error(), want) || len(err.Error()) > 500 {
			t.Errorf("%.20q: %.600v", text, err)
		}
	}
}
