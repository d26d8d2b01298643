package test

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/harmonium-fs/harmonium/internal/rig"
)

// pluginFolder gives the volumes that are mounted next a folder of plug-ins, which does not exist yet.
func pluginFolder(t *testing.T) string {
	settings := tempDir(t)
	t.Setenv("XDG_CONFIG_HOME", settings)
	return filepath.Join(settings, "harmonium", "templates")
}

func install(t *testing.T, folder, name, script string) {
	t.Helper()
	must(t, os.MkdirAll(folder, 0o755))
	// A descriptor of this process could linger in a child, and make the file busy.
	succeed(t, "sh", "-c", `printf %s "$1" >"$0.new"; chmod 755 "$0.new"; mv "$0.new" "$0"`, filepath.Join(folder, name), script)
}

// manualBlock returns the block of code in a page of the manual that has the given text.
func manualBlock(t *testing.T, page, having string) string {
	t.Helper()
	data, err := os.ReadFile("../docs/" + page)
	must(t, err)
	for _, block := range regexp.MustCompile("(?s)```\\w+\n(.*?)```").FindAllStringSubmatch(string(data), -1) {
		if strings.Contains(block[1], having) {
			return block[1]
		}
	}
	t.Fatalf("%s has no block with %q", page, having)
	return ""
}

func TestAPluginIsInstalledAndUpgradedWhileTheRuntimeRuns(t *testing.T) {
	withAndWithoutNamespaces(t, func(t *testing.T) {
		folder := pluginFolder(t)
		v, example := mounted(t), succeed(t, "cat", "../examples/templates/columns")
		v.sh(`printf '1,2,3\n4,5,6\n' >table`)
		const create = `harmonium motif create out columns source=table fields=1,3`
		v.refuses("no such template.*"+folder, create)
		install(t, folder, "columns", "#!/bin/sh\necho nonsense")
		v.refuses("does not describe itself", create)
		install(t, folder, "columns", example)
		v.refuses("needs fields=", `harmonium motif create out columns source=table`)
		v.refuses(`no argument "feilds"`, `harmonium motif create out columns source=table feilds=1`)
		v.says(`columns +the columns`, `harmonium motif list; `+create)
		v.lean("out")

		install(t, folder, "columns", strings.Replace(example, "expand) ", "expand) echo version 2 >&2; ", 1))
		v.says(`^1,3\n4,6\n$`, `mv table renamed; cat out`)
		v.says(`(?s)^7,9\n.*version 2`, `echo 7,8,9 >renamed; cat out; harmonium explain out`)
		v.lean("out")

		must(t, os.Remove(filepath.Join(folder, "columns")))
		v.remount()
		v.expectEIO("out")
		v.says("no such template", `harmonium explain out`)
		install(t, folder, "columns", example)
		eventually(t, "it comes back", func() bool { got, _ := os.ReadFile(v.path("out")); return string(got) == "7,9\n" })
	})
}

func TestAPluginWritesBackAndCleansUp(t *testing.T) {
	folder, shelf := pluginFolder(t), tempDir(t)
	install(t, folder, "shelf", manualBlock(t, "templates.md", "cleanup)"))
	v := mounted(t)
	onShelf := func() string { data, _ := os.ReadFile(shelf + "/f"); return string(data) }
	v.sh(`echo first >f; harmonium motif attach f shelf path=` + shelf + `/f`)
	for save, want := range map[string]string{`echo second >f`: "second\n", `echo third >new; mv new f`: "third\n"} {
		v.sh(save)
		if v.lean("f"); onShelf() != want {
			t.Fatalf("after %q the shelf has %q", save, onShelf())
		}
		v.remount()
		v.expect("f", []byte(want))
	}
	v.says(`^kept\n$`, `echo kept >f; ln f link; rm f; harmonium contract link; cat link`)
	v.sh(`rm link`)
	eventually(t, "the shelf is cleaned up", func() bool { return onShelf() == "" })
}

func TestATemplateWrittenInGo(t *testing.T) {
	folder, source := pluginFolder(t), filepath.Join(tempDir(t), "main.go")
	must(t, os.WriteFile(source, []byte(manualBlock(t, "templates.md", "plugin.Main")), 0o644))
	succeed(t, "go", "build", "-o", filepath.Join(folder, "hex"), source)
	v := mounted(t)
	v.sh(`printf AB >in; harmonium motif create out hex source=in`)
	v.lean("out")
	v.expect("out", []byte("4142"))
}

func TestThePipelineOfTheManual(t *testing.T) {
	v := mounted(t)
	v.sh(manualBlock(t, "pipeline.md", "seq ") + manualBlock(t, "pipeline.md", "harmonium derive") + manualBlock(t, "pipeline.md", "harmonium contract"))
	for _, name := range []string{"clean.csv", "totals.csv", "clean.csv.gz"} {
		if !v.leans(name) {
			t.Error(harmonium(t, "explain", v.path(name)))
		}
	}
	v.says(`^west,5\n$`, manualBlock(t, "pipeline.md", ">> raw.csv"))
}

func TestOtherUsersMotifs(t *testing.T) {
	needRoot(t)
	approved, own := tempDir(t), pluginFolder(t)
	t.Setenv("HARMONIUM_APPROVED_TEMPLATES", approved)
	v := mounted(t, "--allow-other")
	asNobody := func(pattern, script string) {
		t.Helper()
		output, _ := rig.AsNobody(exec.Command("timeout", "120", "bash", "-c", `cd "$0"; `+script, v.dir)).CombinedOutput()
		if !regexp.MustCompile(pattern).Match(output) {
			t.Fatalf("%s: want %q\n%s", script, pattern, output)
		}
	}
	v.sh(`mkdir -m 777 open; mkdir -m 700 closed; echo secret >secret; chmod 600 secret; echo public | tee public closed/inside >open/roots
		harmonium derive roots.out -- echo hush`)
	asNobody(`^65534 65534\n65534\n$`, `harmonium derive open/id --from public -- sh -c 'echo $(id -u) $(id -G)'; cat open/id; stat -c %u open/id`)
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
		asNobody(`[Pp]ermission denied`, script)
	}
	asNobody(`belongs to another user`, `harmonium quota . 0`)
	asNobody(`^untried|^proven +open/id[^\n]*\n$`, `harmonium motif list .`)

	// Once its input is closed to the user, a motif passes on nothing new.
	asNobody(`^changed\n$`, `harmonium motif create open/copy.gz gzip source=public; zcat open/copy.gz`)
	v.sh(`chmod 600 public; echo private >public`)
	asNobody(`Input/output error`, `zcat open/copy.gz`)

	example := succeed(t, "cat", "../examples/templates/columns")
	install(t, own, "columns", example)
	install(t, v.path("open"), "columns", example)
	const create = `harmonium motif create open/cut columns source=open/roots fields=1 && cat open/cut`
	asNobody(`administrator must approve`, create)
	asNobody(`only an administrator`, `harmonium motif approve open/columns`)
	v.sh(`harmonium motif approve open/columns; echo broken >open/columns`)
	asNobody(`^public\n$`, create)

	private := mounted(t)
	output, _ := rig.AsNobody(exec.Command("harmonium", "derive", private.path("f"), "--", "true")).CombinedOutput()
	if !strings.Contains(string(output), "--allow-other") {
		t.Errorf("on a volume that is not shared: %s", output)
	}
}
