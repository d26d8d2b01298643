package test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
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

func TestAWriteBackSparesWhatAnotherFileMayLeanOn(t *testing.T) {
	folder, shelf := pluginFolder(t), tempDir(t)
	install(t, folder, "shelf", manualBlock(t, "templates.md", "cleanup)"))
	v := mounted(t)
	v.sh(`echo same | tee a b c; for f in a b c; do harmonium motif attach $f shelf path=` + shelf + `/f; done; echo other >b; harmonium contract b; rm c`)
	eventually(t, "the deleted file's motif has ended", func() bool { left, _ := os.ReadDir(v.store + "/motifs"); return len(left) == 2 })
	v.lean("a")
	v.remount()
	v.says(`^same\nother\n$`, `cat a b`)
}
