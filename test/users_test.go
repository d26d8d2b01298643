package test

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/harmonium-fs/harmonium/internal/rig"
)

// asNobody expects the output of a script that an ordinary user runs to match.
func (v *vol) asNobody(pattern, script string) {
	v.t.Helper()
	output, _ := rig.AsNobody(exec.Command("timeout", "120", "bash", "-c", `cd "$0"; `+script, v.dir)).CombinedOutput()
	if !regexp.MustCompile(pattern).Match(output) {
		v.t.Fatalf("%s: want %q\n%s", script, pattern, output)
	}
}

func TestOtherUsersMotifs(t *testing.T) {
	needRoot(t)
	approved, own := tempDir(t), pluginFolder(t)
	t.Setenv("HARMONIUM_APPROVED_TEMPLATES", approved)
	v := mounted(t, "--allow-other")
	v.sh(`mkdir -m 777 open; mkdir -m 700 closed; echo secret >secret; chmod 600 secret; echo public | tee public closed/inside >open/roots
		harmonium derive roots.out -- echo hush`)
	v.asNobody(`^65534 65534\n65534\n$`, `harmonium derive open/id --from public -- sh -c 'echo $(id -u) $(id -G)'; cat open/id; stat -c %u open/id`)
	v.lean("open/id")
	v.remount()
	v.says(`^65534 65534\n65534 65534\n$`, `cat open/id; echo changed >public; cat open/id`)

	for _, script := range []string{
		`harmonium derive mine -- echo`,
		`harmonium motif attach open/roots command -- echo public`,
		`harmonium motif detach roots.out command`,
		`harmonium motif create open/leak gzip source=secret`,
		`harmonium motif create open/leak gzip source=closed/inside`,
		`harmonium derive open/leak -- sh -c 'cat secret'`,
	} {
		v.asNobody(`[Pp]ermission denied`, script)
	}
	v.asNobody(`belongs to another user`, `harmonium quota . 0`)
	v.asNobody(`^untried|^proven +open/id[^\n]*\n$`, `harmonium motif list .`)

	// Once its input is closed to the user, a motif passes on nothing new.
	v.asNobody(`^changed\n$`, `harmonium motif create open/copy.gz gzip source=public; zcat open/copy.gz`)
	v.sh(`chmod 600 public; echo private >public`)
	v.asNobody(`Input/output error`, `zcat open/copy.gz`)

	example := succeed(t, "cat", "../examples/templates/columns")
	install(t, own, "columns", example)
	install(t, v.path("open"), "columns", example)
	const create = `harmonium motif create open/cut columns source=open/roots fields=1 && cat open/cut`
	v.asNobody(`administrator must approve`, create)
	v.asNobody(`only an administrator`, `harmonium motif approve open/columns`)
	v.sh(`harmonium motif approve open/columns; echo broken >open/columns`)
	v.asNobody(`^public\n$`, create)

	private := mounted(t)
	output, _ := rig.AsNobody(exec.Command("harmonium", "derive", private.path("f"), "--", "true")).CombinedOutput()
	if !strings.Contains(string(output), "--allow-other") {
		t.Errorf("on a volume that is not shared: %s", output)
	}
}

func TestAnotherUserCannotSupplyAnInputsNextVersion(t *testing.T) {
	needRoot(t)
	v := mounted(t, "--allow-other")
	v.sh(`mkdir -m 1777 open; echo echo theirs >theirs`)
	for i, supply := range []string{`cat theirs >$in`, `cat theirs >$in.new; mv $in.new $in`, `cat theirs >$in.new; ln $in.new $in`, `harmonium derive $in -- cat theirs`} {
		names := fmt.Sprintf(`in=open/%d out=out%d; `, i, i)
		v.sh(names + `echo echo mine >$in; harmonium derive $out -- sh $in; mv $in $in~`)
		v.asNobody(`^echo theirs\n$`, names+supply+`; cat $in`)
		v.says(`^mine\n$`, names+`cat $out`)
	}
}

func TestAFileNeverRestsOnAnotherUsersMotif(t *testing.T) {
	needRoot(t)
	approved, theirs := tempDir(t), tempDir(t)
	t.Setenv("HARMONIUM_APPROVED_TEMPLATES", approved)
	install(t, approved, "shelf", manualBlock(t, "templates.md", "cleanup)"))
	must(t, os.Chmod(theirs, 0o777))
	v := mounted(t, "--allow-other")
	v.sh(`echo shared | tee kept sent >` + theirs + `/kept; chmod 666 kept sent`)
	v.asNobody(`^ok\n$`, `harmonium motif attach kept command -- cat `+theirs+`/kept 2>/dev/null && harmonium motif attach sent shelf path=`+theirs+`/sent && echo ok`)
	v.says(`does not own the file`, `harmonium contract kept; chmod 600 kept sent; echo secret >sent; harmonium contract sent; rm `+theirs+`/kept; harmonium explain kept`)
	v.remount()
	v.says(`^shared\nsecret\nshared\n$`, `cat kept sent `+theirs+`/sent`)
}

func TestDeletingAFileDoesNotOpenItToOtherUsers(t *testing.T) {
	needRoot(t)
	v := mounted(t, "--allow-other")
	v.sh(`mkdir -m 777 open; mkdir closed plain; echo public | tee closed/in >plain/in`)
	v.asNobody(`^public\npublic\n$`, `for d in closed plain; do harmonium motif create open/$d.gz gzip source=$d/in; zcat open/$d.gz; done`)
	v.sh(`chmod 700 closed; echo secret >closed/in; echo news >plain/in; rm closed/in plain/in`)
	v.asNobody(`^news\n$`, `zcat open/plain.gz`)
	v.asNobody(`Input/output error`, `zcat open/closed.gz`)
	v.remount()
	v.asNobody(`Input/output error`, `zcat open/closed.gz`)
}

// link(2) holds the directory locked while it checks the caller's right to the file.
func TestAnotherUsersLinkRunsNoMotif(t *testing.T) {
	needRoot(t)
	v, runs := mounted(t, "--allow-other"), filepath.Join(tempDir(t), "runs")
	v.sh(`mkdir -m 777 d; echo 1 >d/in; harmonium derive d/out -- sh -c 'echo >>` + runs + `; cat d/in'; chmod 666 d/out; echo 2 >d/in`)
	v.asNobody(`^$`, `/usr/bin/python3 -c 'import os; os.link("d/out", "d/a"); os.link("d/out", "d/b", src_dir_fd=os.open(".", 0))'`)
	v.says(`^1\n2\n$`, `wc -l <`+runs+`; cat d/a`)
}
