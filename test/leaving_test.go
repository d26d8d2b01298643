package test

import (
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"
)

// rot spoils a byte of each pack, and leaves its size.
func rot(t *testing.T, packs []string) {
	for _, pack := range packs {
		data, err := os.ReadFile(pack)
		must(t, err)
		data[1000] ^= 1
		must(t, os.WriteFile(pack, data, 0o600))
	}
}

// hide takes packs away until the function that it returns is called.
func hide(t *testing.T, packs []string) (restore func()) {
	for _, pack := range packs {
		must(t, os.Rename(pack, pack+".hidden"))
	}
	return func() {
		for _, pack := range packs {
			must(t, os.Rename(pack+".hidden", pack))
		}
	}
}

func (v *vol) attention() string { return strings.Join(v.status().Attention, "\n") }

// Each case gives up a sound copy while a remote has one that has rotted unnoticed.
func TestNoCopyGoesForARottenOne(t *testing.T) {
	data := text(1, 3*mib)
	for name, giveUp := range map[string]func(*vol, *site){
		"a file that is put back": func(v *vol, s *site) {
			rot(t, s.packs())
			v.expectEIO("f")
			v.remount()
			v.write("f", data)
			v.contract("f")
		},
		"a file that was expanded": func(v *vol, s *site) {
			harmonium(t, "expand", v.dir)
			v.unmount()
			rot(t, s.packs())
			v.mount()
			v.contract("f")
		},
		"another remote": func(v *vol, s *site) {
			directorySite(t).add(v, "second")
			eventually(t, "the second remote has a copy", func() bool { return v.status().Remotes[1].Stored > mib })
			rot(t, s.packs())
			harmonium(t, "remote", "remove", v.dir, "second")
		},
	} {
		t.Run(name, func(t *testing.T) {
			s := directorySite(t)
			v := s.serve(mounted(t))
			v.write("f", data)
			v.contract("f")
			giveUp(v, s)
			v.remount()
			v.expect("f", data)
		})
	}
}

func TestRemovingARemoteSparesPacksThatWereMissing(t *testing.T) {
	s := directorySite(t)
	v := s.serve(mounted(t))
	v.write("f", noise(1, 3*mib))
	v.contract("f")
	v.unmount()
	restore := hide(t, s.packs())
	v.mount()
	eventually(t, "status tells of it", func() bool { return strings.Contains(v.attention(), "no whole copy: 1") })
	refused(t, "files depend on it", "remote", "remove", v.dir, "far")
	restore()
	harmonium(t, "remote", "remove", v.dir, "far")
	v.remount()
	v.expect("f", noise(1, 3*mib))
}

func TestForceStillSavesWhatCanBeSaved(t *testing.T) {
	s := directorySite(t)
	v := s.serve(mounted(t))
	for i, name := range []string{"a", "b", "c"} { // a batch each
		before := s.packs()
		v.write(name, noise(uint64(i), 33*mib))
		if v.contract(name); name != "b" {
			rot(t, slices.DeleteFunc(s.packs(), func(pack string) bool { return slices.Contains(before, pack) }))
		}
	}
	if output := harmonium(t, "remote", "remove", v.dir, "far", "--force"); !strings.Contains(output, s.url) {
		t.Errorf("it does not say where the objects are: %s", output)
	}
	v.expect("b", noise(1, 33*mib))
	for _, output := range []string{v.attention(), harmonium(t, "explain", v.path("a"))} {
		if !strings.Contains(output, `remote "far" had it, add that again`) {
			t.Errorf("no remedy: %s", output)
		}
	}
}

func TestARemoteThatIsAwayVouchesForNothing(t *testing.T) {
	near, away := directorySite(t), directorySite(t)
	v := near.serve(mounted(t))
	v.write("f", noise(1, 20*mib))
	v.contract("f")
	v.unmount()
	away.add(v, "away")
	away.down(true)
	// The smaller pack is the last, which has the list of chunks.
	packs, sizes := near.packs(), near.objects()
	restore := hide(t, []string{slices.MinFunc(packs, func(a, b string) int { return int(sizes[a] - sizes[b]) })})
	v.mount()
	eventually(t, "reclaiming has stopped", func() bool {
		return strings.Contains(v.attention(), "no objects are reclaimed") || len(near.packs()) == 0
	})
	restore()
	away.down(false)
	v.remount()
	v.expect("f", noise(1, 20*mib))
}

func TestACopyKeepsItsClaimOnAPackThatIsMissing(t *testing.T) {
	s := directorySite(t)
	original := s.serve(mounted(t))
	original.write("f", noise(1, 20*mib))
	original.contract("f")
	original.unmount()
	twin := newVolume(t, tempDir(t))
	succeed(t, "cp", "-a", original.store, twin.store)
	for _, pack := range s.packs() {
		restore := hide(t, []string{pack})
		twin.mount()
		twin.write("mark", noise(2, 2*mib))
		twin.contract("mark")
		before := len(s.packs())
		must(t, os.Remove(twin.path("mark")))
		eventually(t, "a reclaim has run", func() bool {
			return len(s.packs()) < before || strings.Contains(twin.attention(), "no objects are reclaimed")
		})
		twin.unmount()
		restore()
	}
	original.mount()
	original.write("mark", noise(3, 2*mib))
	original.contract("mark")
	before := len(s.packs())
	shell(t, original.dir, "rm f mark")
	eventually(t, "the original has reclaimed", func() bool { return len(s.packs()) < before })
	twin.mount()
	twin.expect("f", noise(1, 20*mib))
}

func TestARemoteMovesOnlyWithAllItsPacks(t *testing.T) {
	old, fresh := directorySite(t), directorySite(t)
	v := old.serve(mounted(t))
	v.write("f", noise(1, 3*mib))
	v.contract("f")
	succeed(t, "cp", "-aT", old.data, fresh.data)
	succeed(t, "truncate", "-s", "-30", fresh.packs()[0])
	refused(t, "1 of the 1 packs .* missing or cut short", "remote", "add", v.dir, "far", fresh.url)
	succeed(t, "cp", "-aT", old.data, fresh.data)
	fresh.add(v, "far")
	must(t, os.RemoveAll(old.data))
	v.expect("f", noise(1, 3*mib))
}

func TestASlowUploadGivesWay(t *testing.T) {
	for name, args := range map[string][]string{"limit": {"--upload-limit", "none"}, "remove": nil} {
		t.Run(name, func(t *testing.T) {
			s, v := s3Site(t), mounted(t)
			s.add(v, "far", "--upload-limit", "1K")
			v.write("f", noise(1, 9*mib))
			contract := exec.Command("harmonium", "contract", v.dir)
			must(t, contract.Start())
			eventually(t, "the upload has begun", func() bool { return s.proxy.Sent.Load() > 200*kib })
			harmonium(t, append([]string{"remote", name, v.dir, "far"}, args...)...)
			if err := contract.Wait(); err != nil && name == "limit" {
				t.Error(err)
			}
			v.expect("f", noise(1, 9*mib))
		})
	}
}

func TestACommandsWorkEndsWithIt(t *testing.T) {
	s, v := s3Site(t), mounted(t)
	s.add(v, "far", "--upload-limit", "1K")
	v.write("f", noise(1, 9*mib))
	contract := exec.Command("harmonium", "contract", v.dir)
	must(t, contract.Start())
	eventually(t, "the upload has begun", func() bool { return s.proxy.Sent.Load() > 200*kib })
	must(t, contract.Process.Kill())
	_ = contract.Wait()
	harmonium(t, "fsck", "--repair", v.dir)
	if state, attention := v.states()["f"], v.attention(); state != "resident" || attention != "" {
		t.Errorf("%s: %s", state, attention)
	}
}
