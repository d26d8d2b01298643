package test

import (
	"testing"

	"github.com/harmonium-fs/harmonium/internal/rig"
)

// Each script runs in the volume, with a plain folder in $plain. shrink contracts everything that can be.
func TestToolsOnContractedFiles(t *testing.T) {
	rig.NeedTools(t, "git", "sqlite3", "tar", "rsync")
	const prelude = `plain=$(dirname "$PWD")/../plain-$(basename "$PWD"); mkdir "$plain"
		resident() { harmonium ls -R "$@" | grep -vc ^contracted || true; }
		shrink() { harmonium contract . >/dev/null; harmonium ls -R . | grep -c ^contracted >/dev/null; }
		sample() { mkdir -p src/sub; for i in 1 2 3 4 5 6; do seq $i $((10 ** i / 2)) >src/sub/$i; done
			truncate -s 30M src/sparse; seq 5000 | dd of=src/sparse bs=1M seek=11 conv=notrunc status=none
			ln src/sub/3 src/hard; ln -s sub/2 src/soft; chmod 444 src/sub/4; cp -a src "$plain"; }
		set -x
	`
	inEveryMode(t, func(t *testing.T, flags ...string) {
		v := mounted(t, flags...)
		for name, script := range map[string]string{
			"git": `export GIT_CONFIG_GLOBAL=/dev/null; git() { command git -c user.name=t -c user.email=t@example.invalid -c gc.auto=0 "$@"; }
				sample; find src -type f -exec touch -d 2001-01-01 {} +; git init -q; git add src; git commit -qm one; shrink
				test -z "$(git status --porcelain)"; test "$(resident src)" = 0
				echo more >>src/sub/5; git commit -qam two; shrink; git gc -q; shrink; git checkout -q HEAD~; shrink; git fsck --full
				diff -r src "$plain/src"; git clone -q . clone; shrink; git -C clone fsck`,
			"sqlite": `for mode in delete wal; do
					sqlite3 $mode.db "pragma journal_mode=$mode; create table t(a); insert into t select printf('%100d', value) from generate_series(1, 20000)"
					shrink; sqlite3 $mode.db "pragma mmap_size=100000000; delete from t where rowid % 2"; shrink
					sqlite3 $mode.db vacuum; shrink
					test "$(sqlite3 -readonly $mode.db 'pragma integrity_check; select count(*) from t' | xargs)" = "ok 10000"
				done`,
			"tar": `sample; shrink; tar --sparse -cf "$plain/a.tar" src; test $(stat -c %s "$plain/a.tar") -lt 6000000
				mkdir "$plain/out"; tar -xf "$plain/a.tar" -C "$plain/out"; diff -r "$plain/src" "$plain/out/src"
				shrink; tar --compare -f "$plain/a.tar"`,
			"cp": `sample; for how in --sparse=auto --sparse=always --sparse=never --reflink=never; do
					shrink; cp -a $how src copy; shrink; cp -a $how src "$plain/copy"; diff -r copy "$plain/src"; diff -r "$plain/copy" "$plain/src"
					rm -rf copy "$plain/copy"
				done`,
			"rsync": `sample; shrink; rsync -aHXS src/ "$plain/out"; diff -r "$plain/src" "$plain/out"
				shrink; test -z "$(rsync -aHi src/ "$plain/out")"; test "$(resident src)" = 0
				seq 9 400000 >"$plain/src/sub/6"; rsync -a --inplace --no-whole-file "$plain/src/" src; shrink; diff -r src "$plain/src"`,
			"programs": `cp "$(type -P bash)" "$(type -P env)" .; printf '#!/bin/sh\necho script\n' >s; chmod 555 s; shrink
				test "$(./env ./bash -c ./s)" = script; shrink
				test "$(./bash -c 'harmonium contract . 2>/dev/null; seq 3 | xargs; echo alive' | xargs)" = "1 2 3 alive"`,
		} {
			t.Run(name, func(t *testing.T) {
				shell(t, v.dir, "mkdir "+name)
				shell(t, v.path(name), prelude+script)
			})
		}
	})
}
