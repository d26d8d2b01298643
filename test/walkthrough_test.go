package test

import (
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/harmonium-fs/harmonium/harmkv"
	"github.com/harmonium-fs/harmonium/internal/rig"
)

// A walkthrough runs the sh blocks of a page in order, as one script, the way a reader would.
type walkthrough struct {
	// first is what the page takes for granted, and last checks that it has done what it says. Both are scripts.
	first, last string
	// before has a script to run ahead of the block with that text, and skipped the reason for leaving one out.
	before, skipped map[string]string
	// replace has pairs of the page's text and what stands in for it. $S3, $SFTP and $WEB start those servers.
	replace []string
	// prepare is for what a script cannot set up.
	prepare func(t *testing.T, home string)
	// says is a pattern for the output.
	says string
}

// testedElsewhere has the pages whose commands other tests run.
var testedElsewhere = map[page]string{
	"docs/install.md":   "the tests in install_*test.go and doctor_test.go need packages, fstab and units",
	"docs/dashboard.md": "TestThePagesOnTheDashboardAndOnHealing runs all of it",
	"docs/healing.md":   "the same",
}

// prelude has the words that the scripts share. Each machine is a home directory, and "on" goes to one.
const prelude = `
trap 'echo "failed: $BASH_COMMAND"' ERR
trap 'jobs -p | xargs -r kill; wait' EXIT
on() { export HOME=$WORLD/$1; mkdir -p ~; cd; }
noise() { head -c "$1" /dev/urandom >"$2"; }
soon() { for _ in {1..300}; do "$@" >/dev/null 2>&1 && return; sleep 0.2; done; "$@"; }
is() { harmonium ls --json "$2" | grep "\"state\": *\"$1\"" >/dev/null; }
# leans FILE: the record of a file at the top of ~/elastic says that its motifs are all that there is of it.
leans() { python3 -c 'import os, sys; sys.exit(os.getxattr(sys.argv[1], "user.harm")[1] & 9 != 9)' ~/.elastic.harmonium/files/"$1"; }
invite() { harmonium peer invite "$@" >"$WORLD/token"; }
# group DIR NAME... mounts a volume on each machine, and has them join the first.
group() {
	local dir=$1 first=$2 name
	for name in "${@:2}"; do
		on "$name"
		harmonium mount ~/"$dir"
		harmonium peer start ~/"$dir" --name "$name" --listen $ANY_PORT --lend "${LEND-none}"
		[ "$name" = "$first" ] || harmonium peer join ~/"$dir" "$(harmonium peer invite "$WORLD/$first/$dir")"
	done
}
on home
`

const (
	inAVolume = `harmonium mount ~/elastic; cd ~/elastic`
	// loseTheVolume leaves nothing of it but what the page has told the reader to keep.
	loseTheVolume = `harmonium unmount ~/elastic; rm -r ~/.elastic.harmonium; `
)

var walkthroughs = map[page]walkthrough{
	"README.md": {
		// A part of the tree stands in for the whole, which TestTheGoTreeFitsItsQuota covers.
		first:   `mkdir goroot; cp -a "$GOROOT/src/strings" goroot/src`,
		replace: []string{"$(go env GOROOT)", "$HOME/goroot"},
		skipped: map[string]string{"make test": "it builds the binary and runs these tests"},
		last:    `diff -r goroot/src demo/src; test ! -e .demo.harmonium`,
		says:    `quota 60.0 MiB`,
	},
	"docs/laptop.md": {
		first:  `mkdir -p projects/{current,2019}; seq 99999 | tee projects/2019/notes >projects/current/draft; noise 1M projects/2019/talk.mp4; cp -a projects copy`,
		before: map[string]string{"eject": `is contracted projects/2019/notes; is resident projects/2019/talk.mp4`},
		last:   `diff -r copy projects; test ! -e .projects.harmonium`,
		says:   `quota 20.0 GiB`,
	},
	"docs/remotes.md": {
		first:   `harmonium mount ~/elastic; mkdir usb; noise 6M film; cp film elastic`,
		replace: []string{"https://s3.example.org'", "'$S3", "'sftp://me@nas/srv/harmonium'", `"$SFTP"`, "/media/usb", "$HOME/usb", "200M", "5M"},
		last:    `is contracted elastic/film; cmp film elastic/film; harmonium explain elastic/film; grep harmonium-key key.txt`,
		says:    `(?s)cloud.*nas.*usb.*film`,
	},
	"docs/pipeline.md": {
		first:  inAVolume,
		before: map[string]string{">> raw.csv": `for f in reversed.txt clean.csv totals.csv clean.csv.gz; do leans $f; done`},
		says:   `(?s)100000\n.*proven +totals.csv +command -- awk -f totals.awk clean.csv\nwest,5\n$`,
	},
	"docs/motifs.md": {
		first:   inAVolume + `; seq 5 -1 1 >raw.csv`,
		replace: []string{"https://example.org", "$WEB"},
		last:    `seq 5 | cmp - sorted.csv; zcat raw.csv.gz | cmp - raw.csv; harmonium motif list raw.csv; cat data.csv`,
		says:    `(?s)gunzip.*from,the,web`,
	},
	"docs/templates.md": {
		first:   `mkdir elastic; cp -r "$REPOSITORY/examples" elastic; echo a,b,c >elastic/people.csv; harmonium mount --adopt elastic; cd elastic`,
		skipped: map[string]string{"#!/bin/sh": "it is a plug-in, which TestAPluginWritesBackAndCleansUp installs"},
		last:    `cat names.csv`,
		says:    `a,c\n$`,
	},
	"docs/devices.md": {
		first:   `on nas; harmonium mount ~/elastic; on laptop; harmonium mount ~/elastic; noise 2M film; cp film elastic`,
		last:    `harmonium contract elastic/film; harmonium explain elastic/film; cmp film elastic/film`,
		says:    `(?s)film.*contracted.*nas`,
		replace: []string{"# prints a token", `>"$WORLD/token"`},
	},
	"docs/backups.md": {
		first: `LEND=1G group elastic nas laptop; mkdir usb; harmonium remote add elastic usb file://$HOME/usb; noise 1M film; cp film elastic`,
		before: map[string]string{
			"--device laptop": loseTheVolume + `invite "$WORLD/nas/elastic"`,
			"takeover":        `cmp film elastic/film; ` + loseTheVolume,
		},
		replace: []string{"/media/usb", "$HOME/usb"},
		last:    `cmp film elastic/film`,
	},
	"docs/sync.md": {
		first: `group photos frame laptop; noise 100K photos/beach.jpg; noise 100K photos/blurred.jpg`,
		last:  `soon cmp photos/beach.jpg "$WORLD/frame/photos/beach.jpg"; test ! -e "$WORLD/frame/photos/blurred.jpg"`,
	},
	"docs/placement.md": {
		prepare: func(t *testing.T, home string) {
			must(t, os.WriteFile(home+"/policies.toml", []byte(manualBlock(t, "placement.md", "[[policy]]")), 0o600))
		},
		first: `group photos nas desk laptop; cp ../home/policies.toml .; noise 1M photos/film.mp4
			for name in laptop nas desk; do harmonium sync start "$WORLD/$name/photos"; done; harmonium sync now photos`,
		before: map[string]string{
			"offer add":       `for name in nas desk; do is resident "$WORLD/$name/photos/film.mp4"; done`,
			"HARMONIUM_TOKEN": `HARMONIUM_NAME=vm-1 HARMONIUM_LEND=80G HARMONIUM_TOKEN=$(harmonium peer invite photos --storage-only); on vm`,
		},
		replace: []string{"region=eu-west-1'", "endpoint='$S3"},
		last:    `grep -c '^\[\[offer]]' ../laptop/.photos.harmonium/harmonium.toml; harmonium peer list ../laptop/photos`,
		says:    `(?s)videos twice at home.*\n2\n.*vm-1`,
	},
	"docs/cloudlets.md": {
		first:   `on desk; harmonium mount ~/spare; on lab; harmonium mount ~/shared; noise 1M shared/film`,
		replace: []string{"# prints a token", `>"$WORLD/token" #`, "s3://bucket/lab", "s3://bucket/lab?endpoint=$S3"},
		last:    `kept() { ls "$WORLD"/desk/.spare.harmonium/lent/*/cloudlet/*.pack; }; soon kept`,
		says:    `master copy +remote cloud`,
	},
	"docs/budgets.md": {
		replace: []string{"/run/harmonium.sock", "$HOME/harmonium.sock", "200G &", "200G & soon test -S harmonium.sock"},
		last:    `harmonium status --json harmonium.sock; harmonium unmount builds; harmonium unmount images`,
		says:    `(?s)builds.*images.*"budget_bytes": *161061273600`,
	},
	"docs/policies.md": {
		replace: []string{"harmonium set ~/elastic trace=none", `seq 9999 >elastic/f; cat elastic/f >/dev/null; soon grep ',1$' accesses.csv; harmonium set ~/elastic trace=none`},
		last:    `grep -q '<svg' curves.svg; harmonium status --json elastic`,
		says:    `(?s)s4lru.*"policy": *"gdsf"`,
	},
	"docs/harmkv.md": {
		prepare: func(t *testing.T, home string) {
			db, err := harmkv.OpenFile(home+"/path/to/db", nil)
			must(t, err)
			for i := range 24 {
				must(t, db.Put([]byte{byte(i)}, text(uint64(i), mib), nil))
			}
			must(t, db.Close())
		},
		last: `test "$(du -sm path/to/db | cut -f1)" -le 20`,
		says: `quota 20.0 MiB`,
	},
	"docs/graph.md": {
		first:   `printf '0 0 7 1.5\n1 21047 7 2\n' >cal.cedge`,
		replace: []string{"graph demo", "graph demo --phase 1s"},
		last:    `grep -q '<svg' graph-demo.svg`,
		says:    `3\.5`,
	},
}

// script returns the page's commands between the walkthrough's own, with nothing left in them that leaves this machine.
func (w walkthrough) script(t *testing.T, p page) string {
	unused := slices.Concat(slices.Collect(maps.Keys(w.before)), slices.Collect(maps.Keys(w.skipped)))
	for pair := range slices.Chunk(w.replace, 2) {
		unused = append(unused, pair[0])
	}
	replacer := strings.NewReplacer(slices.Concat(w.replace, []string{"0.0.0.0:7370", "$ANY_PORT", " TOKEN", ` "$(cat "$WORLD/token")"`})...)
	steps := []string{w.first}
	for _, b := range p.blocks(t) {
		if b.language != "sh" {
			continue
		}
		inBlock := func(text string) bool { return strings.Contains(b.code, text) }
		if unused = slices.DeleteFunc(unused, inBlock); slices.ContainsFunc(slices.Collect(maps.Keys(w.skipped)), inBlock) {
			continue
		}
		for text, script := range w.before {
			if inBlock(text) {
				steps = append(steps, script)
			}
		}
		steps = append(steps, regexp.MustCompile(`(?m)^(\w+)\$ +`).ReplaceAllString(replacer.Replace(b.code), "on $1; "))
	}
	if len(unused) > 0 {
		t.Fatalf("no block has %q any more", unused)
	}
	script := strings.Join(append(steps, w.last), "\n")
	for _, address := range matches(`((?:https?|sftp|s3)://\S*|--listen \S+|--discover)`, script) {
		if !strings.Contains(address, "127.0.0.1") && !strings.Contains(address, "$ANY_PORT") && !strings.Contains(address, "$S3") {
			t.Fatalf("%s is not on loopback; replace it in the walkthrough", address)
		}
	}
	return script
}

// newWorld returns the directory of a walkthrough's machines. Whatever is mounted there is unmounted when the test ends.
func newWorld(t *testing.T) string {
	world := tempDir(t)
	must(t, os.Mkdir(world+"/home", 0o755))
	t.Cleanup(func() {
		table, _ := os.ReadFile("/proc/self/mounts")
		for _, dir := range matches(`(?m)^\S+ (`+regexp.QuoteMeta(world)+`/\S+)`, string(table)) {
			if output, code := run(t, "harmonium", "unmount", dir); code != 0 {
				t.Errorf("unmount: %s", output)
			}
		}
		stores, _ := fs.Glob(os.DirFS(world), "*/.*.harmonium")
		for _, store := range stores {
			(&vol{t: t, store: filepath.Join(world, store)}).checkLog()
		}
	})
	return world
}

func (w walkthrough) run(t *testing.T, p page) {
	script := w.script(t, p)
	repository, err := filepath.Abs("..")
	must(t, err)
	// The environment is a new one, so that none of the user's credentials, proxies or plug-ins take part.
	environment := []string{
		"-i", "PATH=" + os.Getenv("PATH"), "GORACE=" + os.Getenv("GORACE"), "LC_ALL=C", "REPOSITORY=" + repository, "ANY_PORT=" + anyPort,
		"GOROOT=" + strings.TrimSpace(succeed(t, "go", "env", "GOROOT")), "HARMONIUM_POWER_SUPPLY=" + tempDir(t),
	}
	if strings.Contains(script, "$S3") {
		environment = append(environment, "S3=http://"+s3Site(t).proxy.Address, "AWS_ACCESS_KEY_ID="+rig.AccessKey, "AWS_SECRET_ACCESS_KEY="+rig.SecretKey)
	}
	if strings.Contains(script, "$SFTP") {
		environment = append(environment, "SFTP="+sftpSite(t).url)
	}
	if strings.Contains(script, "$WEB") {
		w := newWeb(t)
		w.put("data.csv", []byte("from,the,web\n"))
		environment = append(environment, "WEB="+w.URL)
	}
	world := newWorld(t)
	if w.prepare != nil {
		w.prepare(t, world+"/home")
	}
	output, code := run(t, "env", append(environment, "WORLD="+world, "bash", "-Eeuo", "pipefail", "-c", prelude+script)...)
	if code != 0 || !regexp.MustCompile(w.says).MatchString(output) {
		t.Errorf("exit status %d, want 0 and %q\n%s\n\n%s", code, w.says, script, output)
	}
}

func TestTheManualsCommandsRun(t *testing.T) {
	for p, w := range walkthroughs {
		t.Run(filepath.Base(string(p)), func(t *testing.T) {
			t.Parallel()
			w.run(t, p)
		})
	}
}

func TestTheManualHasNoCommandThatNothingRuns(t *testing.T) {
	for _, p := range manual(t) {
		_, walked := walkthroughs[p]
		for _, b := range p.blocks(t) {
			isShell := slices.Contains([]string{"sh", "bash", "shell", "console"}, b.language) || matches(`(?m)^(\w*\$ +)?harmonium `, b.code) != nil
			if isShell && (!walked || b.language != "sh") && testedElsewhere[p] == "" {
				t.Errorf("nothing runs this block of %s; mark it sh, and give the page a walkthrough:\n%s", p, b.code)
			}
		}
	}
}
