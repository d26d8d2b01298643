package test

import (
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"
)

// These tests are of what happens around the moment in which a motif runs again.

func TestACommandThatSeesMoreThanContentIsNotStranded(t *testing.T) {
	v := mounted(t)
	for name, command := range map[string]string{"links": "stat -c %h", "inode": "stat -c %i", "ctime": "stat -c %z", "mode": "stat -c %a", "later": "stat -c %h"} {
		in := name + ".in"
		v.sh(`echo 1 >` + in + `; test ` + name + ` = later || { ln ` + in + ` ` + in + `.link; chmod u+s ` + in + `; }; harmonium derive ` + name + ` -- ` + command + ` ` + in)
		want := v.sh(`cat ` + name + `; harmonium contract ` + name + ` >/dev/null; ln ` + in + ` ` + in + `.more`)
		v.remount()
		v.expect(name, []byte(want))
		v.sh(`harmonium contract ` + name + `; rm ` + in + `*`)
		v.retainsNothing()
		v.expect(name, []byte(want))
	}
}

// A crash leaves a file unmade before its new recipe is stored, or after.
func TestAnInterruptedRemakeNeverBringsTheOldContentBack(t *testing.T) {
	for _, stored := range []bool{false, true} {
		v := mounted(t)
		v.sh(`echo old >in; harmonium derive a -- sh -c 'sleep 0.3; cat in'; harmonium motif create a.gz gzip source=a
			harmonium motif attach a gunzip source=a.gz; harmonium expand .; harmonium pin a.gz; echo new >in`)
		v.unmount()
		shell(t, v.store, `cp -a motifs before`)
		v.mount()
		v.expect("a", []byte("new\n"))
		v.unmount()
		if !stored {
			shell(t, v.store, `cp before/* motifs`)
		}
		file, record := filepath.Join(v.store, "files", "a"), make([]byte, 100)
		length, err := unix.Getxattr(file, "user.harm", record)
		must(t, err)
		const contractedAndLeaning = 9 // and not hashed
		record[1], record[length-1] = contractedAndLeaning, record[length-1]^record[1]^contractedAndLeaning
		must(t, os.RemoveAll(v.store+"/before"), unix.Setxattr(file, "user.harm", record[:length], 0))
		v.mount()
		v.says(`^new\nnew\n$`, `cat a; zcat a.gz`)
	}
}

func TestAWriteThatNeedsAMotifDoesNotDeadlockWithARemoval(t *testing.T) {
	for _, write := range []string{`echo mine >>d/out`, `/usr/bin/python3 -c 'import os; os.truncate("d/out", 1)'`, `fallocate -l 9 d/out`} {
		v, begun := mounted(t), filepath.Join(tempDir(t), "begun")
		v.sh(`mkdir d; echo in >d/in; harmonium derive d/slow -- sh -c ': >` + begun + `; sleep 1; cat d/in'; harmonium derive d/out -- cat d/slow`)
		v.lean("d/out", "d/slow")
		v.remount()
		must(t, os.Remove(begun))
		v.sh(write + ` & until [ -e ` + begun + ` ]; do kill -0 $!; sleep 0.02; done; unlink d/out; wait $!`)
		v.expect("d/slow", []byte("in\n"))
	}
}

func TestProgramsThatHaveADerivedFileOpen(t *testing.T) {
	inEveryMode(t, func(t *testing.T, flags ...string) {
		v := mounted(t, flags...)
		v.sh(`echo 1 >in; harmonium derive out -- cat in`)
		python := func(want, script string) {
			t.Helper()
			v.says(want, `rm out; seq 3000 >in; harmonium derive out -- cat in; /usr/bin/python3 -c 'import mmap, os
def change(): open("in", "w").write("x" * 40000); os.stat("out")
`+script+`'`)
		}
		python(`^True\n$`, `f = os.open("out", os.O_RDONLY); os.read(f, 99999); change(); print(os.pread(f, 99999, 0) == b"x" * 40000)`)
		python(`^True\n$`, `f = os.open("out", os.O_RDONLY); m = mmap.mmap(f, 0, prot=1); m[:]; change(); print(m[:9000] == b"x" * 9000)`)
		// What a writer has open stays as it is, so that its write lands where it was meant to.
		python(`^b.3000.nend.\n$`, `f = os.open("out", os.O_WRONLY | os.O_APPEND); change(); os.write(f, b"end"); os.close(f); print(open("out", "rb").read()[-8:])`)
		python(`^b.M.n2.\n$`, `f = os.open("out", os.O_RDWR); m = mmap.mmap(f, 0); m[0:1] = b"M"; change(); m.close(); os.close(f); print(open("out", "rb").read(3))`)
		python(`^b.xxx.\n$`, `f = os.open("out", os.O_RDWR); change(); os.close(f); print(open("out", "rb").read(3))`)
	})
}

func TestAnInputIsFinishedWhenAllWhoWroteHaveClosedIt(t *testing.T) {
	inEveryMode(t, func(t *testing.T, flags ...string) {
		v := mounted(t, flags...)
		v.sh(`echo old >in; harmonium derive out -- cat in`)
		v.says(`^old\nhalf\nend\n$`, `exec 3>in; echo half >&3; touch in; sleep 0.2; cat out 3>&-; echo end >&3; exec 3>&-; cat out`)
		v.says(`^new\n$`, `exec 3<>in; echo new >in; cat out 3>&-`)
	})
}

func TestAnInputThatLostItsTimesInTheStoreIsStillKept(t *testing.T) {
	for _, write := range []string{`echo bad >in`, `echo more >>in; sed -i s/good/bad/ in`, `ln in other; echo bad >new; mv new in; echo bad >other`} {
		v := mounted(t)
		v.sh(`echo good >in; harmonium derive out -- grep good in`)
		v.lean("out")
		v.unmount()
		shell(t, v.store, `touch -d 2001-01-01 files/in`)
		v.mount()
		v.says(`^good\n$`, write+`; harmonium motif detach out command; cat out`)
	}
}

func TestADerivedFileMayOutgrowAHardQuota(t *testing.T) {
	v := mounted(t, "--quota", "8M", "--hard")
	v.sh(`echo 10 >in; harmonium derive out -- sh -c 'seq $(cat in)'; harmonium motif create out.gz gzip source=out; echo 3000000 >in`)
	const check = `seq 3000000 | cmp - out; zcat out.gz | cmp - <(seq 3000000); stat -c %y out`
	if first := v.sh(check); v.sh(`harmonium contract . >/dev/null; `+check) != first {
		t.Error("it was made anew, although nothing had changed")
	}
	v.crash()
	v.mount()
	v.sh(check)
	v.says(`^1\n2\n$`, `echo 2 >in; cat out`)
}

func TestADerivedInputIsMadeAnewOverAHardQuota(t *testing.T) {
	v := mounted(t)
	v.write("ballast", noise(1, 4*mib))
	v.sh(`echo 3000 >in; harmonium derive out -- sh -c 'seq $(cat in)'; harmonium motif create out.gz gzip source=out; harmonium pin ballast out`)
	v.lean("out.gz")
	v.sh(`echo 2 >in`)
	v.remount("--quota", "1M", "--hard")
	v.says(`^1\n2\n1\n2\n$`, `cat out; zcat out.gz`)
}

func TestNothingLeansOnAnInputThatIsStillMapped(t *testing.T) {
	needRoot(t)
	v := mounted(t)
	v.write("in", text(1, 200*kib))
	v.sh(`/usr/bin/python3 -c 'import ctypes, os, subprocess
libc = ctypes.CDLL(None); libc.mmap.restype = ctypes.c_void_p
f, reader = os.open("in", os.O_RDWR), os.open("in", os.O_RDONLY)
at = libc.mmap(None, ctypes.c_size_t(4096), 3, 1, f, ctypes.c_long(0)); os.close(f)
subprocess.run("harmonium motif create in.gz gzip source=in; harmonium contract in.gz", shell=True, check=True)
ctypes.memmove(at, b"X", 1)'`)
	if v.leans("in.gz") {
		t.Error("it leans on content that is gone")
	}
	v.sh(`zcat in.gz | cmp - in`)
}

func TestAnInputThatIsEditedInTheStoreIsFollowed(t *testing.T) {
	for _, edit := range []string{`sed -i s/old/new/ in`, `echo new >in`, `rm in; echo new >in`} {
		v := mounted(t)
		v.sh(`echo old >in; harmonium derive out -- cat in; harmonium derive resident -- cat in; harmonium pin resident`)
		v.lean("out")
		v.unmount()
		shell(t, v.store+"/files", edit)
		v.mount()
		v.says(`^new\nnew\n$`, `cat out resident`)
	}
}
