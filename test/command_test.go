package test

import (
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

// withAndWithoutNamespaces runs a test where a command can be given a mount namespace, and where it cannot.
func withAndWithoutNamespaces(t *testing.T, test func(*testing.T)) {
	t.Run("namespaces", test)
	t.Run("copies", func(t *testing.T) {
		t.Setenv("HARMONIUM_NO_NAMESPACES", "1")
		test(t)
	})
}

func TestCommandsGetTheirWordsAsTyped(t *testing.T) {
	withAndWithoutNamespaces(t, func(t *testing.T) {
		v, odd := mounted(t), "$(touch pwned); `touch pwned` \"'\n\xff -x"
		v.write("dir/"+odd, text(1, 20*kib))
		derive := exec.Command("harmonium", "derive", odd+".out", "--from", odd, "--", "sh", "-c", `cat -- "$1"; printf '[%s]' "$2" "$3" "$SECRET" "$TZ"`, "sh", odd, "", "*")
		derive.Dir, derive.Env = v.path("dir"), append(os.Environ(), "SECRET=x", "TZ=Asia/Tokyo")
		if output, err := derive.CombinedOutput(); err != nil {
			t.Fatalf("%v: %s", err, output)
		}
		v.lean("dir/" + odd + ".out")
		v.sh(`mv dir moved; harmonium motif list .; harmonium explain moved/*.out`)
		v.remount()
		v.expect("moved/"+odd+".out", append(text(1, 20*kib), "[][*][][Asia/Tokyo]"...))
		v.says(`^$`, `find .. -name pwned`)
	})
}

func TestACommandThatWritesAFile(t *testing.T) {
	withAndWithoutNamespaces(t, func(t *testing.T) {
		v := mounted(t)
		v.sh(`seq 9000 >in; harmonium derive out --output out -- sort -o out in
			harmonium motif create two command output=sub/made --from in -- sh -c 'echo chatter; touch litter; tac in >sub/made'`)
		v.lean("out", "two")
		v.sh(`sort in | cmp - out; seq 50 >in; sort in | cmp - out; tac in | cmp - two`)
		v.says(`^in\nout\ntwo\n$`, `ls`)
		v.says(`^built\n$`, `harmonium derive program --output program -- sh -c 'echo echo built >program; chmod +x program'; ./program`)
		v.refuses("name it with --output", `harmonium derive forgot -- cp in forgot`)
		v.refuses("did not write its output file", `harmonium derive none --output none -- true`)
		v.refuses("must be inside the volume", `harmonium derive none --output ../none -- touch ../none`)
	})
}

func TestInputsThatNobodyNamedAreFound(t *testing.T) {
	v := mounted(t)
	v.sh(`echo 1 >named; echo 2 >hidden; harmonium derive out --from named -- sh -c 'cat named hidden'`)
	v.lean("out")
	v.says(`^1\n3\n$`, `echo 3 >hidden; cat out`)
	v.lean("out")
	v.says(`^1\n3\n$`, `rm hidden; cat out`)
}

func TestOutputThatVariesIsPreserved(t *testing.T) {
	t.Setenv("TZ", "")
	must(t, os.Unsetenv("TZ"))
	v := mounted(t)
	v.write("in", text(1, 50*kib))
	v.sh(`harmonium derive random --from in -- sh -c 'cat in; od -N16 /dev/urandom'; harmonium derive seconds --from in -- sh -c 'cat in; date +%s'
		harmonium derive day --from in -- sh -c 'cat in; date +%F'
		harmonium derive any --any-output --from in -- sh -c 'cat in; head -c $(($$ % 999)) /dev/zero; date +%N'`)
	before := v.sh(`sha256sum random seconds`)
	first := v.sh(`cat any`)
	v.squeeze()
	v.remount()
	if v.leans("random") || v.leans("seconds") || v.leans("day") || v.sh(`sha256sum random seconds`) != before {
		t.Error("their bytes were dropped")
	}
	v.says("differs from run to run", `harmonium explain random`)
	if !v.leans("any") {
		t.Fatal(v.sh(`harmonium explain any`))
	}
	if again := v.sh(`tar -c any | tar -xO`); again == first || !strings.HasPrefix(again, string(text(1, 50*kib))) || !strings.HasSuffix(again, "\n") {
		t.Errorf("it has %d bytes", len(again))
	}
}

func TestACommandThatStartsToDifferGivesNoWrongBytes(t *testing.T) {
	v, outside := mounted(t), filepath.Join(tempDir(t), "outside")
	v.says("outside the volume", `echo one >`+outside+`; harmonium derive out -- cat `+outside)
	v.refuses("copy it in", `harmonium derive other --from `+outside+` -- cat `+outside)
	v.lean("out")
	for _, changed := range []string{"two", "longer", "x"} {
		v.sh(`echo ` + changed + ` >` + outside)
		v.remount()
		v.expectEIO("out")
	}
	v.refuses("other bytes than before", `harmonium fsck .`)
	v.says("other bytes than before.*refresh --force", `harmonium explain out`)
	v.says(`^x\n$`, `harmonium motif refresh --force out; cat out`)
}

func expectEnded(t *testing.T, pidFile string) {
	t.Helper()
	pids := strings.Fields(succeed(t, "cat", pidFile))
	if len(pids) == 0 {
		t.Fatal("nothing was started")
	}
	for _, text := range pids {
		pid, err := strconv.Atoi(text)
		must(t, err)
		eventually(t, "process "+text+" has ended", func() bool { return unix.Kill(pid, 0) != nil })
	}
	must(t, os.Remove(pidFile))
}

func TestARunawayCommandIsStoppedWithItsChildren(t *testing.T) {
	inEveryMode(t, func(t *testing.T, flags ...string) {
		v, pids := mounted(t, flags...), filepath.Join(tempDir(t), "pids")
		const children = `trap "" TERM; sleep 200 & echo $! >>$PIDS; (setsid sleep 200 & echo $! >>$PIDS); echo $$ >>$PIDS; echo oh dear >&2; `
		derive := `PIDS=` + pids + ` harmonium derive out --env PIDS `
		for script, want := range map[string]string{
			`--timeout 4s -- sh -c '` + children + `wait'`:                   "time limit of 4s(.|\n)*oh dear",
			`--timeout 4s -- sh -c '` + children + `yes >&2'`:                "time limit of 4s",
			`--max-size 1M -- sh -c '` + children + `yes'`:                   "size limit of 1.0 MiB",
			`--max-size 1M --output out -- sh -c '` + children + `yes >out'`: "size limit of 1.0 MiB",
			`-- sh -c '` + children + `echo half; exit 3'`:                   "exit status 3(.|\n)*oh dear",
			`-- sh -c '` + children + `echo half; kill -9 $$'`:               "signal: killed",
		} {
			v.refuses(want, derive+script)
			expectEnded(t, pids)
		}
		v.refuses(`"no-such-program" cannot be started`, `harmonium derive out -- no-such-program`)

		// The same when the one who asked gives up, and when the runtime is killed.
		for _, strike := range []string{`kill $!`, `kill -9 ` + strconv.Itoa(v.runtimePID) + ` $!`} {
			v.sh(derive + `-- sh -c '` + children + `wait' 2>/dev/null & until [ "$(cat ` + pids + ` 2>/dev/null | wc -l)" -ge 3 ]; do sleep 0.05; done; ` + strike)
			expectEnded(t, pids)
		}
		v.says(`^$`, `ls -A`)
		eventually(t, "nothing is left staged", func() bool { left, _ := os.ReadDir(v.store + "/staging"); return len(left) == 0 })
	})
}

func TestAFileWhoseCommandFailsSaysWhyAndRecovers(t *testing.T) {
	v := mounted(t)
	v.sh(`echo good >in; harmonium derive out --timeout 4s --from in -- sh -c 'grep -q hang in && sleep 99; grep good in || { printf "no \033[1mgood\n" >&2; exit 1; }'`)
	v.lean("out")
	v.sh(`echo hang >in`)
	v.expectEIO("out")
	v.says(`time limit`, `harmonium explain out`)
	v.sh(`echo bad >in`)
	v.expectEIO("out")
	v.says(`standard error +"no \\x1b\[1mgood"`, `ls -l; harmonium explain out`)
	v.says(`cannot make: 1, such as "out"`, `harmonium status .`)
	v.refuses(`cannot be brought up to date`, `cd /; harmonium eject `+v.dir)
	v.says(`^good again\n$`, `echo good again >in; cat out`)
	v.lean("out")
	v.says(`^good again\n$`, `echo bad >in; harmonium motif detach out command; cat out`)
}
