package test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/harmonium-fs/harmonium/internal/rig"
)

// Every command that the help lists has a page, with each of its flags.
func testTheManual(t *testing.T) {
	rig.NeedTools(t, "man")
	read := func(name string) string {
		return succeed(t, "env", "MANWIDTH=400", "MANPAGER=cat", "man", "--warnings", "-M", "/usr/local/share/man", name)
	}
	for command, flags := range commandsAndFlags(t) {
		page := read("harmonium-" + strings.ReplaceAll(command, " ", "-"))
		if strings.Contains(page, "troff:") {
			t.Error(page)
		}
		for _, flag := range flags {
			expectMatch(t, page, `(?m)^ +(-\w, )?`+flag+`\s`)
		}
	}
	if hidden, _ := filepath.Glob("/usr/local/share/man/man1/harmonium-serve*"); hidden != nil {
		t.Errorf("hidden commands have the pages %q", hidden)
	}
	expectMatch(t, read("harmonium"), `(?s)--version.*harmonium-remote\(1\)`)
	expectMatch(t, read("harmonium-remote"), `COMMANDS\s+add\s+Check and add`)
	expectMatch(t, read("harmonium-mount"), `--quota SIZE`)
	expectMatch(t, read("harmonium-sync-start"), `like '\*\.tmp'`)
	expectMatch(t, read("mount.harmonium"), `/srv/store +/mnt/v +harmonium`)
}

func testCompletions(t *testing.T) {
	rig.NeedTools(t, "zsh", "fish")
	const library = "/usr/share/bash-completion/bash_completion"
	if _, err := os.Stat(library); err != nil {
		rig.Lacking(t, "bash-completion")
	}
	v := mounted(t)
	directorySite(t).add(v, "usb")
	home := filepath.Dir(v.dir)
	must(t, os.WriteFile(filepath.Join(home, "very"), nil, 0o644))
	inShell := func(words ...string) string {
		return strings.TrimSpace(succeed(t, "env", append([]string{"-i", "-C", home, "HOME=" + home, "PATH=" + installedPath}, words...)...))
	}
	// compopt works only under readline.
	const tab = `. ` + library + `; compopt() { :; }; _completion_loader harmonium
		COMP_LINE="harmonium $0"; COMP_POINT=${#COMP_LINE}; read -ra COMP_WORDS <<<"${COMP_LINE//=/ = }"
		[[ $0 != *' ' ]] || COMP_WORDS+=(''); COMP_CWORD=$((${#COMP_WORDS[@]} - 1))
		$(complete -p harmonium | sed 's/.*-F \([^ ]*\).*/\1/'); printf '%s\n' "${COMPREPLY[@]%% *}" | sort | xargs`
	offered := func(line string) string { return inShell("bash", "-c", tab, line) }
	for line, want := range map[string]string{
		"doc": "doctor", "serve": "", "remote li": "limit list", "mount v --min": "--min-free --min-share", "status v": "v",
		"mount v --policy s": "s3fifo s4lru", "set v min": "min_free= min_share=", "set v hard=true policy=l": "lfu lru",
		"remote remove v ": "usb", "motif attach f gu": "gunzip", "quota v ": "",
	} {
		if got := offered(line); got != want {
			t.Errorf("after %q bash offers %q, want %q", line, got, want)
		}
	}
	refusal, _ := run(t, "harmonium", "set", v.dir, "unheard=1")
	known, keys := matches(`([a-z_]+), `, refusal), " "+offered("set v ")
	if len(known) < 10 {
		t.Errorf("this does not list the settings: %s", refusal)
	}
	for _, key := range known {
		expectMatch(t, keys, " "+key+"=")
	}
	expectMatch(t, inShell("XDG_DATA_DIRS=/usr/local/share:/usr/share", "fish", "-c", `complete -C 'harmonium mount v --policy g'`), `(?m)^gdsf$`)
	expectMatch(t, inShell("zsh", "-c", `autoload compinit; compinit -uD; echo $_comps[harmonium]; autoload +X _harmonium && echo loaded`), `^_harmonium\nloaded$`)
}
