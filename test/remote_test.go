package test

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/harmonium-fs/harmonium/internal/rig"
)

func TestFilesMoveToARemoteAndComeBack(t *testing.T) {
	onEveryBackEnd(t, func(t *testing.T, s *site) {
		v := mounted(t)
		v.write("secret-name", noise(1, 20*mib))
		v.fill(40, 100*kib)
		v.contract("000") // compressed first, and moved on from there
		if output := s.add(v, "far"); !strings.Contains(output, "key export") {
			t.Errorf("the first remote came with no word of the key: %q", output)
		}
		harmonium(t, "quota", v.dir, "1M", "--wait")
		if used := du(t, v.store); used > mib || len(v.packs()) > 0 || s.bytes() < 20*mib+2000*kib {
			t.Fatalf("the store takes %d, and the remote has %d", used, s.bytes())
		}
		for path := range s.objects() {
			data, _ := os.ReadFile(path)
			if bytes.Contains(data, noise(1, 32)) || bytes.Contains(append(data, path...), []byte("secret-name")) {
				t.Errorf("%s shows a name or content", path)
			}
		}
		v.unmount()
		must(t, os.RemoveAll(filepath.Join(v.store, "catalog")))
		v.mount()
		v.expect("secret-name", noise(1, 20*mib))
		v.expect("039", text(39, 100*kib))

		shell(t, v.dir, "echo changed >>001; rm secret-name")
		v.contract("001")
		eventually(t, "the remote has shrunk", func() bool { return s.bytes() < 3*mib })
		harmonium(t, "quota", v.dir, "none")
		harmonium(t, "remote", "remove", v.dir, "far")
		if left := s.objects(); len(left) > 0 {
			t.Errorf("left at the remote: %v", left)
		}
		v.remount()
		v.expect("001", append(text(1, 100*kib), "changed\n"...))
		harmonium(t, "fsck", "--deep", v.dir)
	})
}

func TestOnlyWhatIsReadIsFetched(t *testing.T) {
	s := s3Site(t)
	v := s.serve(mounted(t))
	v.write("film", noise(1, 40*mib))
	v.write("other", noise(2, 8*mib))
	v.fill(20, 10*kib)
	v.contract("film", "other", "000")
	fetched := func(script string) int64 {
		before := s.proxy.Received.Load()
		shell(t, v.dir, script+"; sleep 0.2")
		return s.proxy.Received.Load() - before
	}
	const chatter = 8 * kib // the background lists the remote when it likes
	for _, step := range []struct {
		script string
		most   int64
	}{
		{": <film; touch film; ls -l", chatter},
		{"head -c 4096 film >/dev/null", 600 * kib},
		{"tail -c 4096 film >/dev/null", 600 * kib},
		{"cat 000 >/dev/null", 200 * kib},
		{"cat 01? >/dev/null", chatter},
		{"echo new >other", 64 * kib},
	} {
		if got := fetched(step.script); got > step.most {
			t.Errorf("%s fetched %d bytes", step.script, got)
		}
	}
	if state := v.states()["film"]; state != "partial" {
		t.Errorf("film is %s", state)
	}
	harmonium(t, "quota", v.dir, "8M", "--wait")
	before := s.proxy.Received.Load()
	v.expect("film", noise(1, 40*mib))
	if got, used := s.proxy.Received.Load()-before, du(t, v.store); got > 42*mib || used > 8*mib {
		t.Errorf("reading it through fetched %d bytes, and the store takes %d", got, used)
	}
	if got := fetched("rm film"); got > 64*kib {
		t.Errorf("deleting it fetched %d bytes", got)
	}
}

func TestOnlyAScanIsReadAhead(t *testing.T) {
	const size = 400 * kib
	s := s3Site(t)
	v := s.serve(mounted(t))
	shell(t, v.dir, "mkdir 0 1 2 3 4 5")
	for i := range 60 {
		v.write(fmt.Sprint(i/10, "/", i%10), noise(uint64(i), size))
	}
	harmonium(t, "quota", v.dir, "0")
	v.contract("0/0", "5/9")
	v.remount()
	before := s.proxy.Received.Load()
	shell(t, v.dir, "cat 0/0 0/0 1/0 1/5 2/0 2/0 3/0 4/0 >/dev/null; sleep 0.5")
	if got := s.proxy.Received.Load() - before; got > 7*size {
		t.Errorf("reading six files here and there fetched %d", got/size)
	}
	before = s.proxy.Received.Load()
	shell(t, v.dir, "cat 5/0 5/1 5/2 >/dev/null")
	eventually(t, "the files that come next are fetched", func() bool { return s.proxy.Received.Load()-before > 4*size })
}

func TestContractingAgainSendsNothing(t *testing.T) {
	s := s3Site(t)
	v := s.serve(mounted(t))
	v.write("f", noise(1, 5*mib))
	v.contract("f")
	harmonium(t, "expand", v.dir)
	v.remount()
	before := s.proxy.Sent.Load()
	if v.contract("f"); s.proxy.Sent.Load()-before > 64*kib {
		t.Errorf("%d bytes were sent", s.proxy.Sent.Load()-before)
	}
	// But a copy that has gone meanwhile is not trusted.
	harmonium(t, "expand", v.dir)
	must(t, os.Remove(s.packs()[0]))
	v.contract("f")
	v.remount()
	v.expect("f", noise(1, 5*mib))
}

func TestTenTimesTheQuotaIsHeldBack(t *testing.T) {
	const quota, each = 16 * mib, 10 * mib
	v := mounted(t, "--quota", fmt.Sprint(quota))
	directorySite(t).add(v, "far", "--upload-limit", "60M")
	content := func(i int) []byte { return []func(uint64, int) []byte{noise, text}[i%2](uint64(i), each>>(i%3*3)) }
	done := make(chan struct{})
	var watcher sync.WaitGroup
	watcher.Go(func() {
		for {
			if used := du(t, v.store); used > quota+each+32*mib {
				t.Errorf("the store takes %d", used)
				return
			}
			select {
			case <-done:
				return
			case <-time.After(10 * time.Millisecond):
			}
		}
	})
	for i := range 45 {
		v.write(fmt.Sprint(i), content(i))
	}
	close(done)
	watcher.Wait()
	harmonium(t, "quota", v.dir, "--wait")
	for _, i := range []int{0, 1, 2, 43, 44} {
		v.expect(fmt.Sprint(i), content(i))
	}
}

func TestTheTiersAreResidentCompressedElsewhere(t *testing.T) {
	s := directorySite(t)
	v := s.serve(mounted(t, "--quota", "24M"))
	v.fill(28, mib)
	if harmonium(t, "quota", v.dir, "--wait"); v.status().Objects == 0 || len(s.packs()) > 0 {
		t.Errorf("%+v, with %d packs at the remote", v.status(), len(s.packs()))
	}
	for i := range 40 {
		v.write(fmt.Sprint("later", i), text(uint64(100+i), mib))
	}
	harmonium(t, "quota", v.dir, "--wait")
	if oldest := harmonium(t, "explain", v.path("000")); !strings.Contains(oldest, "far: proven") || v.states()["later39"] != "resident" {
		t.Errorf("%s%v", oldest, v.states())
	}
}

func TestAnOutage(t *testing.T) {
	outage := func(t *testing.T, s *site, begin, end func()) {
		v := s.serve(mounted(t))
		v.write("away", noise(1, 3*mib))
		v.write("small", noise(2, 9000))
		v.contract("away", "small")
		v.write("here", noise(3, 3*mib))
		v.write("shrinks", text(4, mib))
		v.readTimeout(3 * time.Second)
		begin()
		end = sync.OnceFunc(end)
		defer end()
		v.expectEIO("away")
		v.expectEIO("small")
		v.expect("here", noise(3, 3*mib))
		refused(t, `here: not contracted: remote "far" is unreachable`, "contract", v.dir)
		refused(t, `1 file waiting for a remote`, "quota", v.dir, "1M", "--wait")
		refused(t, `remote "far" stays, because files depend on it`, "remote", "remove", v.dir, "far")
		refused(t, `away: remote "far" is unreachable`, "fsck", v.dir)
		for _, output := range []string{harmonium(t, "status", v.dir), harmonium(t, "explain", v.path("away"))} {
			if !strings.Contains(output, `remote "far" is unreachable`) {
				t.Error(output)
			}
		}
		v.remount()
		v.expect("shrinks", text(4, mib))
		shell(t, v.dir, "rm small")
		end()
		eventually(t, "contraction has resumed", func() bool { return du(t, v.store) <= mib })
		v.readTimeout(usualTimeout) // no sooner, since it opens the remote anew
		v.expect("away", noise(1, 3*mib))
		eventually(t, "all is well", func() bool { return len(v.status().Attention) == 0 })
	}
	onEveryBackEnd(t, func(t *testing.T, s *site) { outage(t, s, func() { s.down(true) }, func() { s.down(false) }) })
	t.Run("hanging", func(t *testing.T) {
		s := s3Site(t)
		outage(t, s, func() { s.proxy.Set(rig.Faults{Hang: true}) }, func() { s.down(false) })
	})
}

func TestAReadOfAHangingRemoteCanBeInterrupted(t *testing.T) {
	s := sftpSite(t)
	v := s.serve(mounted(t))
	v.configure(`read_timeout = "10m"`, "")
	v.write("f", noise(1, 3*mib))
	v.contract("f")
	s.proxy.Set(rig.Faults{Hang: true})
	defer s.down(false)
	for _, script := range []string{`cat "$0" >/dev/null`, `echo x >>"$0"`, `: <>"$0"`} {
		if output, code := run(t, "timeout", "0.5", "sh", "-c", script, v.path("f")); code != 124 {
			t.Errorf("%s: exit status %d: %s", script, code, output)
		}
	}
	s.down(false)
	v.expect("f", noise(1, 3*mib))
}

func TestASlowLinkIsNotCrowdedOut(t *testing.T) {
	v := directorySite(t).serve(mounted(t))
	v.write("f", noise(1, 5*mib))
	v.contract("f")
	v.readTimeout(6 * time.Second) // time for 3 MiB
	harmonium(t, "remote", "limit", v.dir, "far", "--download-limit", "512K")
	start := time.Now()
	if v.status(); !strings.Contains(harmonium(t, "remote", "list", v.dir), "downloads at 512.0 KiB/s") {
		t.Error("the limit is not shown")
	}
	if v.expect("f", noise(1, 5*mib)); time.Since(start) < 8*time.Second {
		t.Errorf("it took only %v", time.Since(start))
	}
}

func TestAnotherCopyIsUsedAndMendsTheFirst(t *testing.T) {
	for name, damage := range damages {
		t.Run(name, func(t *testing.T) {
			v, first, second := mounted(t), directorySite(t), directorySite(t)
			first.add(v, "first")
			v.write("f", noise(1, 3*mib))
			v.contract("f")
			second.add(v, "second")
			eventually(t, "the second remote has a copy", func() bool { return v.status().Remotes[1].Stored > 3*mib })
			v.remount("--quota", "0")
			spoilt := first.packs()[0]
			succeed(t, "sh", "-c", damage, spoilt)
			v.expect("f", noise(1, 3*mib))
			eventually(t, "the first is mended", func() bool {
				packs := first.packs()
				return len(packs) > 1 || len(packs) == 1 && packs[0] != spoilt
			})
			harmonium(t, "remote", "remove", v.dir, "second")
			v.remount()
			v.expect("f", noise(1, 3*mib))

			v.unmount()
			for _, pack := range first.packs() {
				succeed(t, "sh", "-c", damage, pack)
			}
			v.mount()
			v.expectEIO("f")
			refused(t, "f: .*damaged", "fsck", "--deep", v.dir)
		})
	}
}

func TestRules(t *testing.T) {
	v, nas, cloud := mounted(t), directorySite(t), directorySite(t)
	nas.add(v, "nas")
	cloud.add(v, "cloud", "--no-encryption")
	v.configure("", `
[[rule]]
items = 'ext in ["wal", ".Db"]'
contract = false
[[rule]]
items = 'path startsWith "private/"'
remotes = []
[[rule]]
items = 'size > 2 * MiB'
remotes = ["nas"]
[[rule]]
items = 'name == "precious"'
remotes = ["nas", "cloud"]`)
	for i, name := range []string{"a.DB", "private/diary", "precious", "other"} {
		v.write(name, text(uint64(i), mib))
	}
	v.write("large", text(9, 3*mib))
	v.write("linked", text(10, mib))
	must(t, os.Link(v.path("linked"), v.path("private/linked")))
	copies := func(name string) string {
		found := regexp.MustCompile(`(compress|nas|cloud):? +proven`).FindAllStringSubmatch(harmonium(t, "explain", v.path(name)), -1)
		var where []string
		for _, match := range found {
			where = append(where, match[1])
		}
		return strings.Join(where, " ")
	}
	cloud.down(true)
	v.status()
	v.contract("precious")
	if got := copies("precious") + ", " + copies("other"); got != "compress, nas" {
		t.Errorf("while one remote is away: %s", got)
	}
	cloud.down(false)
	refused(t, "1 file that a rule or a placement policy keeps resident", "quota", v.dir, "0", "--wait")
	for name, want := range map[string]string{"a.DB": "", "private/diary": "compress", "linked": "compress", "large": "nas", "precious": "nas cloud", "other": "nas cloud"} {
		eventually(t, name+" is at "+want, func() bool { return copies(name) == want })
	}
	refused(t, `no remote "nas"; add it, or take it out of this rule`, "remote", "remove", v.dir, "nas")
}

func TestRemovingARemoteMovesWhatDependsOnIt(t *testing.T) {
	v, old, fresh := mounted(t, "--quota", "2M"), directorySite(t), s3Site(t)
	old.add(v, "old")
	v.write("f", noise(1, 9*mib))
	v.contract("f")
	v.unmount()
	fresh.add(v, "new")
	harmonium(t, "remote", "remove", v.dir, "OLD")
	v.mount()
	if v.expect("f", noise(1, 9*mib)); len(old.objects()) > 0 || du(t, v.store) > 2*mib {
		t.Errorf("the store takes %d; left: %v", du(t, v.store), old.objects())
	}
	// Given up while it is away, it can still be added again.
	v.readTimeout(time.Second)
	fresh.down(true)
	harmonium(t, "remote", "remove", v.dir, "new", "--force")
	v.remount()
	v.expectEIO("f")
	v.readTimeout(usualTimeout)
	fresh.down(false)
	fresh.add(v, "new")
	harmonium(t, "eject", v.dir)
	v.ended()
	if v.expect("f", noise(1, 9*mib)); len(fresh.objects()) > 0 {
		t.Errorf("left after eject: %v", fresh.objects())
	}
}

func TestVolumesAndCopiesShareAPlace(t *testing.T) {
	onEveryBackEnd(t, func(t *testing.T, s *site) {
		original, stranger := s.serve(mounted(t, "--quota", "0")), s.serve(mounted(t, "--quota", "0"))
		for _, v := range []*vol{original, stranger} {
			for i, name := range []string{"a", "b", "c"} {
				v.write(name, noise(uint64(i), 2*mib))
				v.contract(name)
			}
		}
		original.unmount()
		twin := newVolume(t, tempDir(t))
		succeed(t, "cp", "-a", original.store, twin.store)
		twin.mount()
		original.mount()
		eventually(t, "the copy has made its claim", func() bool { r := twin.status().Remotes[0]; return r.Reachable && r.Shared > 6*mib })

		shell(t, original.dir, "rm a c")
		shell(t, twin.dir, "rm b c")
		twin.write("d", noise(9, 2*mib))
		twin.contract("d")
		eventually(t, "the copy has let go", func() bool { return twin.status().Remotes[0].Shared < 3*mib })
		original.remount()
		eventually(t, "what neither needs is gone", func() bool { return s.bytes() < 13*mib })
		twin.unmount()
		must(t, os.RemoveAll(twin.store+"/catalog"))
		original.expect("b", noise(1, 2*mib))
		harmonium(t, "eject", original.dir)
		original.ended()
		twin.mount()
		twin.expect("a", noise(0, 2*mib))
		twin.expect("d", noise(9, 2*mib))

		harmonium(t, "remote", "takeover", twin.dir, "far", "--others-are-gone")
		shell(t, twin.dir, "rm a d")
		eventually(t, "only the stranger's are left", func() bool { return s.bytes() < 7*mib })
		stranger.remount()
		harmonium(t, "fsck", "--deep", stranger.dir)
	})
}

func TestAddingARemoteChecksIt(t *testing.T) {
	v, bucket, server := mounted(t), s3Site(t), sftpSite(t)
	t.Setenv("HOME", tempDir(t))
	for _, name := range []string{"AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_PROFILE", "AWS_SHARED_CREDENTIALS_FILE", "SSH_AUTH_SOCK"} {
		t.Setenv(name, "")
	}
	refused(t, "no credentials: set AWS_ACCESS_KEY_ID", "remote", "add", v.dir, "r", bucket.url)
	t.Setenv("AWS_ACCESS_KEY_ID", rig.AccessKey)
	t.Setenv("AWS_SECRET_ACCESS_KEY", "wrong")
	refused(t, "refuses the credentials", "remote", "add", v.dir, "r", bucket.url)
	t.Setenv("AWS_SECRET_ACCESS_KEY", rig.SecretKey)
	t.Setenv("AWS_ACCESS_KEY_ID", "wrong")
	refused(t, "refuses the credentials from AWS_ACCESS_KEY_ID", "remote", "add", v.dir, "r", bucket.url)
	t.Setenv("AWS_ACCESS_KEY_ID", rig.AccessKey)
	refused(t, "no read would end within read_timeout", "remote", "add", v.dir, "r", bucket.url, "--download-limit", "10K")
	withoutKnownHosts, _, _ := strings.Cut(server.url, "&")
	for url, want := range map[string]string{
		strings.Replace(bucket.url, rig.Bucket, "absent", 1): `no bucket "absent"`,
		withoutKnownHosts:                             "host key of .* is not in",
		server.url + "-typo":                          "no file .*-typo; correct known_hosts=",
		strings.Replace(server.url, "&", "-typo&", 1): "no such file .*; correct identity=",
		strings.Replace(server.url, "&", ".pub&", 1):  "is not a private key",
		bucket.url + "&region=eu-north-1":             "in another region",
		"file://" + v.dir:                             "inside a volume", "file://" + v.store: "inside a volume",
		"file://" + v.dir + "-typo": "does not exist",
	} {
		refused(t, want, "remote", "add", v.dir, "r", url)
	}
	bucket.down(true)
	refused(t, "cannot be used", "remote", "add", v.dir, "r", bucket.url)
	bucket.down(false)
	if listed := harmonium(t, "remote", "list", "--json", v.dir); listed != "" || bucket.bytes() > 0 {
		t.Errorf("a refused remote left %q", listed)
	}

	bucket.add(v, "r")
	refused(t, "already exists", "remote", "add", v.dir, "r", server.url)
	refused(t, "at that URL already", "remote", "add", v.dir, "again", bucket.url)
	refused(t, "encrypt = true, and that cannot be changed", "remote", "add", v.dir, "r", bucket.url, "--no-encryption")
	v.write("f", noise(1, mib))
	v.contract("f")
	key := strings.TrimSpace(harmonium(t, "key", "export", v.dir))
	shown := harmonium(t, "status", v.dir) + harmonium(t, "remote", "list", "--json", v.dir) + harmonium(t, "explain", v.path("f")) +
		shell(t, v.store, "cat harmonium.log harmonium.toml; find . -type f -perm /044 -exec cat {} +")
	if strings.Contains(shown, rig.SecretKey) || strings.Contains(shown, key) {
		t.Error("a secret shows")
	}

	// The exported key stands in for a lost one, however it was written down.
	v.unmount()
	must(t, os.Remove(v.store+"/key"))
	v.mount()
	v.expectEIO("f")
	refused(t, "key is missing", "key", "export", v.dir)
	v.unmount()
	must(t, os.WriteFile(v.store+"/key", []byte("\ufeff"+strings.ToUpper(key[:30]+"\r\n "+key[30:])+"\r\n"), 0o600))
	v.mount()
	v.expect("f", noise(1, mib))
}

func TestAFullRemoteAndAFullDisk(t *testing.T) {
	far, near := newLoopDisk(t, "24M"), newLoopDisk(t, "48M")
	v := newVolume(t, near.dir)
	v.mount()
	(&site{t: t, url: "file://" + far.dir}).add(v, "far")
	v.write("fits", noise(1, 12*mib))
	v.write("too much", noise(2, 14*mib))
	run(t, "sh", "-c", `cat /dev/zero >"$0/rest"; sync -f "$0"`, near.dir)
	harmonium(t, "contract", v.path("fits"))
	refused(t, `remote "far" refuses writes .*no space`, "contract", v.path("too much"))
	run(t, "sh", "-c", `cat /dev/zero >"$0/more"; sync -f "$0"`, near.dir)
	refused(t, "there is room for", "remote", "remove", v.dir, "far")
	v.remount()
	v.expect("fits", noise(1, 12*mib))
	v.expect("too much", noise(2, 14*mib))
}
