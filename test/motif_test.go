package test

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"

	"golang.org/x/sys/unix"
)

// sh runs a script at the top of the volume.
func (v *vol) sh(script string) string {
	v.t.Helper()
	return shell(v.t, v.dir, script)
}

// refuses expects a script to end with status 1, and a message that matches.
func (v *vol) refuses(pattern, script string) {
	v.t.Helper()
	if output, code := run(v.t, "bash", "-c", `cd "$0"; `+script, v.dir); code != 1 || !regexp.MustCompile(pattern).MatchString(output) {
		v.t.Fatalf("%s: exit status %d, want 1 and %q\n%s", script, code, pattern, output)
	}
}

func (v *vol) says(pattern, script string) {
	v.t.Helper()
	if output := v.sh(script); !regexp.MustCompile(pattern).MatchString(output) {
		v.t.Fatalf("%s: want %q\n%s", script, pattern, output)
	}
}

// leans reports whether a file's record says that its motifs are all that there is of it.
func (v *vol) leans(name string) bool {
	record := make([]byte, 100)
	_, _ = unix.Getxattr(filepath.Join(v.store, "files", name), "user.harm", record)
	return record[1]&9 == 9
}

// lean contracts files, and checks that no copy is kept for them.
func (v *vol) lean(names ...string) {
	v.t.Helper()
	for _, name := range names {
		if harmonium(v.t, "contract", v.path(name)); !v.leans(name) {
			v.t.Fatalf("a copy is kept:\n%s", harmonium(v.t, "explain", v.path(name)))
		}
	}
}

// squeeze contracts and reclaims all that it can.
func (v *vol) squeeze() {
	v.t.Helper()
	refused(v.t, "nothing more can be contracted", "quota", v.dir, "0", "--wait")
}

type listedMotif struct {
	Path, Template string
	Dependencies   []string
	Stale, Proven  bool
	UID            int
}

func (v *vol) motifs(name string) (all []listedMotif) {
	v.t.Helper()
	for line := range strings.Lines(harmonium(v.t, "motif", "list", "--json", v.path(name))) {
		var m listedMotif
		must(v.t, json.Unmarshal([]byte(line), &m))
		all = append(all, m)
	}
	return all
}

func (v *vol) retainsNothing() {
	v.t.Helper()
	eventually(v.t, "no old input is kept", func() bool {
		entries, _ := os.ReadDir(filepath.Join(v.store, "retained"))
		return len(entries) == 0
	})
}

// Figure 2.1 of the thesis: A is computed from B, C is an index of the download D, and C and its archive describe each other.
func TestTheFigureOfTheThesisAtQuotaZero(t *testing.T) {
	inEveryMode(t, func(t *testing.T, flags ...string) {
		v, w := mounted(t, append(flags, "--quota", "0")...), newWeb(t)
		b, d := text(1, mib), noise(2, 3*mib)
		v.write("B.txt", b)
		v.sh(`harmonium derive A.txt --from B.txt -- sh -c 'tr a-p A-P <B.txt'
			harmonium motif create D.txt url url=` + w.put("d", d) + `
			harmonium derive C.txt --from D.txt -- grep -abo '[xyz]' D.txt
			harmonium motif create C.txt.gz gzip source=C.txt
			harmonium motif attach C.txt gunzip source=C.txt.gz`)
		plain := tempDir(t)
		must(t, os.WriteFile(plain+"/D.txt", d, 0o644))
		c := []byte(shell(t, plain, `grep -abo '[xyz]' D.txt`))
		check := func() {
			t.Helper()
			v.squeeze()
			for _, name := range []string{"A.txt", "C.txt", "C.txt.gz", "D.txt"} {
				if !v.leans(name) {
					t.Fatalf("a copy is kept:\n%s", harmonium(t, "explain", v.path(name)))
				}
			}
			if used := du(t, v.store); used > 1200*kib {
				t.Errorf("the store takes %d KiB, and only B's copy should be there", used/kib)
			}
			if v.sh("zcat C.txt.gz") != string(c) {
				t.Error("the archive is not of the index")
			}
			v.expect("A.txt", []byte(strings.ToUpper(string(b))))
			v.expect("C.txt", c)
			v.expect("D.txt", d)
		}
		check()
		v.remount()
		check()
		harmonium(t, "fsck", "--deep", v.dir)

		// With the archive at hand, C no longer needs the network.
		v.sh("harmonium pin C.txt.gz")
		v.squeeze()
		w.files.Delete("d")
		v.remount()
		v.expect("C.txt", c)
		v.expectEIO("D.txt")
		v.says("404 Not Found", "harmonium explain D.txt")
		v.refuses("D.txt", "harmonium fsck --deep .")

		// Now that the link is dead, the two are not both dropped.
		v.sh("harmonium unpin C.txt.gz")
		v.squeeze()
		v.remount()
		v.expect("C.txt", c)
	})
}

func TestACycleStaysGrounded(t *testing.T) {
	for _, order := range [][]string{{"a", "a.gz"}, {"a.gz", "a"}} {
		v := mounted(t)
		v.write("a", text(1, mib))
		v.sh("harmonium motif create a.gz gzip source=a; harmonium motif attach a gunzip source=a.gz; harmonium expand .")
		v.lean(order[0])
		run(t, "harmonium", "contract", v.path(order[1]))
		if v.squeeze(); v.leans("a") && v.leans("a.gz") {
			t.Fatal("each leans on the other")
		}
		v.crash()
		v.mount()
		v.expect("a", text(1, mib))
		v.sh("zcat a.gz | cmp - a")
		v.squeeze()
		v.sh("rm " + order[1])
		v.retainsNothing()
		v.squeeze()
		v.remount()
		if v.sh("zcat -f "+order[0]) != string(text(1, mib)) {
			t.Errorf("%s did not outlast %s", order[0], order[1])
		}
	}
}

func TestAWriteToAnyFileOfACycleReachesTheOthers(t *testing.T) {
	v := mounted(t)
	for written, want := range map[string]string{"a": "d e f", "b": "c d e", "c": "b c d"} {
		v.sh(`mkdir ` + written + `; cd ` + written + `; echo a >a
			harmonium derive b -- sh -c 'tr a-y b-z <a'; harmonium derive c -- sh -c 'tr a-y b-z <b'
			harmonium motif attach a command -- sh -c 'tr c-z a-x <c'`)
		v.contract()
		v.says("^"+want+"\n$", `cd `+written+`; echo d >`+written+`; echo $(cat a b c)`)
	}
}

func TestAttachingNeedsTheVeryBytes(t *testing.T) {
	v := mounted(t)
	v.write("a", text(1, 100*kib))
	v.write("other", text(2, 100*kib))
	v.sh("gzip -9k a other; cp a copy")
	v.refuses("gives other bytes", "harmonium motif attach a gunzip source=other.gz")
	v.refuses("gives other bytes", "harmonium motif attach a.gz gzip source=a")
	v.refuses("cannot be read as a .gz file", "harmonium motif attach a gunzip source=other")
	v.refuses("its own input", "harmonium motif attach a gunzip source=a")
	if listed := v.motifs("."); len(listed) > 0 {
		t.Fatal(listed)
	}
	// A contracted file gives up its copy too.
	v.contract("a")
	v.sh("harmonium motif attach a gunzip source=a.gz; rm other copy")
	if v.squeeze(); !v.leans("a") {
		t.Error("a copy is kept")
	}
	v.expect("a", text(1, 100*kib))
	v.squeeze()
	v.sh("harmonium motif detach a gunzip; rm a.gz")
	v.squeeze()
	v.remount()
	v.expect("a", text(1, 100*kib))
}

func TestEveryWayOfChangingAnInputIsFollowed(t *testing.T) {
	saves := []string{
		`cat "$new" >in`,
		`: >in; cat "$new" >>in`,
		`cp "$new" in`,
		`truncate -s "$(stat -c %s "$new")" in; dd status=none conv=notrunc if="$new" of=in`,
		`cp "$new" in.tmp; mv in.tmp in`,
		`mv in in~; cp "$new" in; rm in~`,
		`sed -i -n "1r $new" in`,
		`sed -i.bak -n "1r $new" in`,
		`sed -i.orig -n "1r $new" in`,
		`cp --backup=numbered "$new" in`,
		`rsync -I "$new" in`,
		`install -m 644 "$new" in`,
		`tar -C "$(dirname "$new")" -c in | tar -x`,
		`/usr/bin/python3 -c 'import mmap,os,sys; d=open(sys.argv[1],"rb").read(); f=open("in","r+b"); f.truncate(len(d)); m=mmap.mmap(f.fileno(),0); m[:]=d; m.close(); f.close()' "$new"`,
	}
	inEveryMode(t, func(t *testing.T, flags ...string) {
		v, fresh := mounted(t, flags...), filepath.Join(tempDir(t), "in")
		v.sh(`seq 1000 >in; harmonium derive out --from in -- tac in; harmonium motif create out.gz gzip source=out`)
		for i, save := range saves {
			if i%3 == 1 {
				v.lean("out", "out.gz")
				v.contract("in")
			}
			// The size goes up and down, across the one at which reads get passthrough.
			v.sh(fmt.Sprintf(`new=%q; seq %d %d >"$new"; cat out out.gz >/dev/null; %s
				test "$(stat -c %%s out)" = "$(stat -c %%s "$new")"
				zcat out.gz | cmp - <(tac "$new"); tar -c out | tar -xO | cmp - <(tac "$new")`, fresh, i, 200+i%2*50_000, save))
		}
		v.retainsNothing()
		// Without a stat first, and through a mapping.
		v.says(`^7\n$`, `echo 7 >in; /usr/bin/python3 -c 'import mmap,os; os.write(1, mmap.mmap(os.open("out", 0), 0, prot=1)[:])'`)
		v.sh(`echo 8 >in`)
		v.crash()
		v.mount()
		v.says(`^8\n$`, `zcat out.gz`)
	})
}

func TestAnUnchangedInputRunsNothing(t *testing.T) {
	v, runs := mounted(t), filepath.Join(tempDir(t), "runs")
	v.sh(`echo 1 >in; harmonium derive out --from in -- sh -c 'echo >>` + runs + `; cat in'
		stat -c '%i %y %z' out >before; touch in; echo 1 >in; mv in moved; cat out; stat -c '%i %y %z' out | cmp - before`)
	v.remount()
	v.says(`^1\n1\n$`, `cat out; wc -l <`+runs)
	// Nor do commands that only look.
	v.says(`stale(.|\n)*\n1\n$`, `echo 2 >moved; harmonium ls; harmonium explain out; harmonium motif list out; wc -l <`+runs)
}

func TestAHalfWrittenInputIsNotUsed(t *testing.T) {
	inEveryMode(t, func(t *testing.T, flags ...string) {
		v := mounted(t, flags...)
		v.sh(`echo old >in; harmonium derive out --from in -- cat in`)
		v.lean("out")
		v.says(`^old\nnew\nend\n$`, `exec 3>in; echo new >&3; cat out 3>&-; echo end >&3; exec 3>&-; cat out`)
	})
}

func TestDeletingAndRenamingInputs(t *testing.T) {
	inEveryMode(t, func(t *testing.T, flags ...string) {
		v := mounted(t, flags...)
		for i, name := range []string{"renamed", "deleted", "crashed", "replaced", "linked"} {
			v.write("d/"+name, text(uint64(i), 200*kib))
			v.sh(`cd d; harmonium derive ../` + name + `.out --from ` + name + ` -- cat ` + name)
		}
		v.squeeze()
		v.sh(`mv d/renamed d/other; ln d/linked link; rm d/linked d/deleted; echo unrelated >d/renamed; mv replaced.out d/replaced; mv d e`)
		v.expect("deleted.out", text(1, 200*kib))
		v.sh(`rm e/crashed`)
		v.crash()
		v.mount()
		v.retainsNothing()
		v.squeeze()
		v.remount()
		for i, name := range []string{"renamed.out", "deleted.out", "crashed.out", "e/replaced", "linked.out"} {
			if want := i == 0 || i == 4; v.leans(name) != want {
				t.Error(harmonium(t, "explain", v.path(name)))
			}
			v.expect(name, text(uint64(i), 200*kib))
		}
		v.says(`^new\nnewer\n$`, `echo new >e/other; echo newer >link; cat renamed.out linked.out`)
		v.sh(`rm -r ./*`)
		v.retainsNothing()
		eventually(t, "no motif is left in the store", func() bool { left, _ := os.ReadDir(v.store + "/motifs"); return len(left) == 0 })
	})
}

func TestAUsersWriteEndsADerivation(t *testing.T) {
	inEveryMode(t, func(t *testing.T, flags ...string) {
		v := mounted(t, flags...)
		for write, want := range map[string]string{
			`echo mine >out`: "mine\n", `echo mine >>out`: "in\nmine\n", `truncate -s 1 out`: "i", `sed -i s/i/o/ out`: "on\n", `: <>out; touch out; chmod 600 out`: "changed\n",
		} {
			v.sh(`rm -f out next; echo in >in; harmonium derive out --from in -- cat in; harmonium derive next --from out -- cat out`)
			v.lean("next", "out")
			v.sh(write + `; echo changed >in`)
			v.crash()
			v.mount()
			v.expect("next", []byte(want))
			v.expect("out", []byte(want))
			if ended := len(v.motifs("out")) == 0; ended == (want == "changed\n") {
				t.Errorf("after %q it has %v", write, v.motifs("out"))
			}
		}
	})
}

func TestTheCheapestMotifRunsAndTheNextIfThatFails(t *testing.T) {
	v, outside := mounted(t), tempDir(t)
	v.write("in", text(1, 50*kib))
	v.sh(`export LOG=` + outside + `
		harmonium derive far --env LOG --from in -- sh -c 'sleep 5; echo far >>$LOG/runs; cat in'
		harmonium derive out --env LOG --from in -- sh -c 'sleep 2.5; echo slow >>$LOG/runs; cat in'
		harmonium motif attach out command --env LOG --from far -- sh -c 'echo quick >>$LOG/runs; test ! -e $LOG/broken && cat far'`)
	expect := func(want string) {
		t.Helper()
		v.lean("out")
		v.remount()
		must(t, os.WriteFile(outside+"/runs", nil, 0o644))
		v.expect("out", text(1, 50*kib))
		if got := strings.Join(strings.Fields(shell(t, outside, "cat runs")), " "); got != want {
			t.Errorf("%q ran, want %q", got, want)
		}
	}
	expect("quick")
	v.lean("far")
	expect("slow")
	v.sh(`harmonium expand far; touch ` + outside + `/broken`)
	expect("quick slow")
}

func TestDeepAndWideChainsAtQuotaZero(t *testing.T) {
	v := mounted(t)
	v.write("0", text(1, 300*kib))
	// The program is itself contracted, and made by a motif.
	v.sh(`gzip <"$(type -P cat)" >cat.gz; mkdir bin; harmonium motif create bin/cat gunzip source=cat.gz; chmod +x bin/cat
		for i in $(seq 0 2 38); do harmonium motif create $((i+1)) gzip source=$i; harmonium derive $((i+2)) -- gzip -dc $((i+1)); done
		for i in $(seq 24); do harmonium derive wide$i --from $((i%2*40)) -- bin/cat $((i%2*40)); done
		harmonium derive all -- bin/cat wide*`)
	for round := range uint64(2) {
		v.squeeze()
		for _, name := range []string{"1", "40", "wide1", "all", "bin/cat"} {
			if !v.leans(name) {
				t.Fatal(harmonium(t, "explain", v.path(name)))
			}
		}
		v.remount()
		if round == 1 {
			v.write("0", text(2, 300*kib))
		}
		var readers sync.WaitGroup
		for name, copies := range map[string]int{"all": 24, "40": 1, "20": 1, "wide1": 1, "wide2": 1, "wide23": 1} {
			readers.Go(func() {
				if got, err := os.ReadFile(v.path(name)); err != nil || !slices.Equal(got, slices.Repeat(text(1+round, 300*kib), copies)) {
					t.Errorf("%s: %d bytes, %v", name, len(got), err)
				}
			})
		}
		readers.Wait()
	}
}

func TestAChainWhoseFilesHaveTheSameContent(t *testing.T) {
	v, outside := mounted(t), tempDir(t)
	v.sh(`echo same >in; harmonium pin in; harmonium derive a -- cat in; harmonium motif create a.gz gzip source=a; harmonium motif create b gunzip source=a.gz
		harmonium derive frail -- sh -c 'test ! -e ` + outside + `/broken && cat in'; harmonium derive c -- cat frail; harmonium motif attach c command -- cat b; harmonium expand .`)
	v.lean("c", "b", "a.gz", "a", "frail")
	v.sh(`touch ` + outside + `/broken`)
	v.remount()
	v.expect("c", []byte("same\n"))
}

func TestAStoreWithMotifsCanBeCopiedAndEjected(t *testing.T) {
	v := mounted(t)
	v.write("d/in", text(1, 100*kib))
	v.sh(`cd d; harmonium derive relative -- cat in; harmonium derive absolute -- cat "$PWD/in"; harmonium derive stale -- wc -c ../d/relative`)
	v.squeeze()
	v.unmount()
	harmonium(t, "fsck", "--deep", v.dir)
	moved := newVolume(t, tempDir(t))
	succeed(t, "cp", "-a", v.store, moved.store)
	moved.mount()
	moved.expect("d/relative", text(1, 100*kib))
	moved.expect("d/absolute", text(1, 100*kib))
	moved.write("d/in", []byte("new"))
	harmonium(t, "eject", moved.dir)
	moved.ended()
	moved.says(`^newnew3 \.\./d/relative\n$`, `cat d/relative d/absolute d/stale`)
	harmonium(t, "eject", v.dir)
	v.expect("d/absolute", text(1, 100*kib))
}

func TestADamagedDossierFailsOnlyItsOwnFile(t *testing.T) {
	for _, damage := range []string{`printf x | dd status=none conv=notrunc bs=1 seek=30 of="$f"`, `rm "$f"`} {
		v := mounted(t)
		v.write("in", text(1, 100*kib))
		v.sh(`harmonium motif create broken gzip source=in`)
		v.unmount()
		shell(t, v.store+"/motifs", `f=$(echo *); cp "$f" ..; `+damage)
		v.mount()
		v.expectEIO("broken")
		v.sh(`harmonium motif create whole gzip source=in; zcat <whole | cmp - in`)
		v.says("restore", "harmonium explain broken")
		v.refuses("broken", "harmonium fsck .")
		v.unmount()
		shell(t, v.store, `mv [0-9a-f]??????????????? motifs`)
		v.mount()
		v.sh(`cmp broken whole`)
	}
}
