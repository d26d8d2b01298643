package test

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/internal/rig"
)

func TestALinkIsCheckedBeforeEachContraction(t *testing.T) {
	for name, rot := range map[string]func(*web){
		"gone":    func(w *web) { w.files.Delete("f") },
		"changed": func(w *web) { w.put("f", append(text(1, mib-1), '!')) },
		"down":    func(w *web) { w.Close() },
	} {
		t.Run(name, func(t *testing.T) {
			v, w := mounted(t), newWeb(t)
			if v.sh(`harmonium motif create f url url=` + w.put("f", text(1, mib))); !v.leans("f") || w.sent.Load() != mib {
				t.Fatalf("creating it took %d bytes, or left a copy", w.sent.Load())
			}
			v.sh(`harmonium expand f`)
			v.lean("f")
			v.sh(`harmonium derive made --from f -- cat f; harmonium expand f`)
			rot(w)
			v.squeeze()
			v.remount()
			v.expect("made", text(1, mib))
			v.expect("f", text(1, mib))
		})
	}
}

func TestAChangedDownloadGivesNoWrongBytes(t *testing.T) {
	v, w := mounted(t), newWeb(t)
	for _, size := range []int{100, mib, 6 * mib} {
		name := fmt.Sprint(size)
		v.sh(`harmonium motif create ` + name + ` url url=` + w.put(name, noise(1, size)))
		w.put(name, append(noise(1, size-1), ^noise(1, size)[size-1]))
		v.expectEIO(name)
		v.says("other bytes", `harmonium explain `+name)
		w.put(name, noise(1, size))
		eventually(t, "it comes back", func() bool { got, _ := os.ReadFile(v.path(name)); return bytes.Equal(got, noise(1, size)) })
	}
}

func TestALargeDownloadIsReadByRanges(t *testing.T) {
	v, w, data := mounted(t, "--quota", "8M"), newWeb(t), noise(1, 48*mib)
	v.sh(`harmonium motif create f url url=` + w.put("f", data))
	w.sent.Store(0)
	f, err := os.Open(v.path("f"))
	must(t, err)
	got := make([]byte, 4*kib)
	_, err = f.ReadAt(got, 30*mib)
	if must(t, err, f.Close()); !bytes.Equal(got, data[30*mib:][:4*kib]) || w.sent.Load() > 4*mib {
		t.Errorf("wrong bytes, or %d were fetched for them", w.sent.Load())
	}
	v.expect("f", data)
	if used := du(t, v.store); used > 8*mib {
		t.Errorf("reading it through left %d KiB", used/kib)
	}
	w.noRanges.Store(true)
	v.remount()
	v.expect("f", data)
}

func TestAPasswordInAURLIsNotShown(t *testing.T) {
	v, w := mounted(t), newWeb(t)
	v.sh(`harmonium motif create f url url=http://user:hunter2@` + w.put("f", text(1, 100))[len("http://"):])
	w.files.Delete("f")
	v.expectEIO("f")
	v.says(`^0\n$`, `(for json in "" --json; do harmonium explain f $json; harmonium motif list f $json; harmonium status . $json; done
		cat `+v.store+`/harmonium.log) | grep -c hunter2 || true`)
}

// browse makes a history as a running browser has it: locked, and with its last changes only in the log.
func browse(t *testing.T, path, journal, statements string) {
	must(t, os.MkdirAll(filepath.Dir(path), 0o755))
	browser := exec.Command("sqlite3", "-bail", path)
	input, err := browser.StdinPipe()
	must(t, err)
	browser.Stderr = os.Stderr
	must(t, browser.Start())
	t.Cleanup(func() { _, _ = input.Close(), browser.Wait() })
	_, err = io.WriteString(input, "PRAGMA locking_mode=EXCLUSIVE; PRAGMA journal_mode="+journal+";\n"+statements+"\n.once '"+path+".ready'\nSELECT 1;\n")
	must(t, err)
	eventually(t, "the history is written", func() bool { _, err := os.Stat(path + ".ready"); return err == nil })
}

func TestImportingDownloads(t *testing.T) {
	rig.NeedTools(t, "sqlite3")
	v, w, home := mounted(t), newWeb(t), tempDir(t)
	names := []string{"fire fox ü.zip", "chromium.iso", "sub/moved.pdf", "wget.tar", "edited.doc", "rotten.zip", "unrelated", "blob"}
	urls := map[string]string{}
	for i, name := range names {
		v.write(name, noise(uint64(i), 20*kib))
		urls[name] = w.put(fmt.Sprint(i), noise(uint64(i), 20*kib))
	}
	v.write("edited.doc", noise(99, 20*kib))
	w.files.Delete("5")
	must(t, unix.Setxattr(v.path("wget.tar"), "user.xdg.origin.url", []byte(urls["wget.tar"]), 0))
	browse(t, home+"/.mozilla/firefox/x.default/places.sqlite", "WAL", fmt.Sprintf(`
		CREATE TABLE moz_places (id INTEGER PRIMARY KEY, url LONGVARCHAR);
		CREATE TABLE moz_anno_attributes (id INTEGER PRIMARY KEY, name VARCHAR(32));
		CREATE TABLE moz_annos (id INTEGER PRIMARY KEY, place_id INTEGER, anno_attribute_id INTEGER, content LONGVARCHAR);
		INSERT INTO moz_anno_attributes VALUES (7, 'downloads/destinationFileURI'), (8, 'downloads/metaData');
		INSERT INTO moz_places VALUES (1, '%s'), (2, '%s'), (3, '%s'), (4, 'blob:http://127.0.0.1/1');
		INSERT INTO moz_annos VALUES (1, 1, 7, 'file://%[4]s/fire%%20fox%%20%%C3%%BC.zip'), (2, 2, 7, 'file:///elsewhere/moved.pdf'),
			(3, 2, 8, '{"state":1,"fileSize":20480}'), (4, 3, 7, 'file://%[4]s/edited.doc'), (5, 3, 8, 'not json'), (6, 4, 7, 'file://%[4]s/blob');`,
		urls[names[0]], urls["sub/moved.pdf"], urls["edited.doc"], v.dir))
	browse(t, home+"/.config/chromium/Default/History", "TRUNCATE", fmt.Sprintf(`
		CREATE TABLE downloads (id INTEGER PRIMARY KEY, target_path LONGVARCHAR, received_bytes INTEGER, state INTEGER);
		CREATE TABLE downloads_url_chains (id INTEGER, chain_index INTEGER, url LONGVARCHAR);
		INSERT INTO downloads VALUES (1, '%[1]s/chromium.iso', 20480, 1), (2, '%[1]s/rotten.zip', 20480, 1), (3, '/elsewhere/unrelated', 5, 1);
		INSERT INTO downloads_url_chains VALUES (1, 0, '%[2]s/expired'), (1, 1, '%[3]s'), (2, 0, '%[4]s'), (3, 0, '%[5]s');`,
		v.dir, w.URL, urls["chromium.iso"], urls["rotten.zip"], urls["unrelated"]))

	v.says(`(?s)chromium.iso.*6 files.*links rot`, `HOME=`+home+` harmonium import-downloads . --dry-run`)
	v.says(`(?s)\n3 files`, `harmonium import-downloads . -n --profile `+home+`/.config/chromium`)
	v.says(`nothing was changed`, `echo n | HOME=`+home+` script -qec 'harmonium import-downloads .' /dev/null || true`)
	if w.requests.Load() > 0 || len(v.motifs(".")) > 0 {
		t.Fatal("it did more than show its plan")
	}
	v.says(`(?s)links rot.*edited.doc: .*other bytes.*rotten.zip: .*404.*4 of 6 files`, `HOME=`+home+` harmonium import-downloads .`)
	v.says(`0 of 2 files`, `HOME=`+home+` harmonium import-downloads .`)
	v.squeeze()
	v.remount()
	for i, name := range names {
		if v.leans(name) != (i < 4) {
			t.Error(harmonium(t, "explain", v.path(name)))
		}
		if name != "edited.doc" {
			v.expect(name, noise(uint64(i), 20*kib))
		}
	}
	v.refuses("neither Firefox's", `harmonium import-downloads . --profile sub`)
	v.refuses("History.*not a database", `seq 999 >`+home+`/History; harmonium import-downloads . --profile `+home+`/History`)
}
