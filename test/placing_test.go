package test

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/harmonium-fs/harmonium/internal/compliance"
	"github.com/harmonium-fs/harmonium/internal/rig"
)

// household returns replicas, each described as its name and the attributes that are true of it.
func household(t *testing.T, described ...string) (all []*vol) {
	t.Helper()
	for _, words := range described {
		all = append(all, moveIn(t, append(all, nil)[0], words))
	}
	return all
}

func moveIn(t *testing.T, host *vol, described string) *vol {
	t.Helper()
	words := strings.Fields(described)
	v := device(t, words[0], "0")
	for _, attribute := range words[1:] {
		harmonium(t, "peer", "start", v.dir, "--attr", attribute+"=true")
	}
	if host != nil {
		host.admit(v)
	}
	harmonium(t, "sync", "start", v.dir)
	return v
}

func policy(name, items, devices, relation string) string {
	return fmt.Sprintf("[[policy]]\nname = %q\nitems = '%s'\ndevices = '%s'\n%s\n\n", name, items, devices, relation)
}

var budget = policy("budget", "*", "cloud", "max_cost = 10")

func policyFile(t testing.TB, policies ...string) string {
	path := filepath.Join(tempDir(t), "policies.toml")
	must(t, os.WriteFile(path, []byte(strings.Join(policies, "")), 0o644))
	return path
}

func (v *vol) apply(policies ...string) {
	v.t.Helper()
	harmonium(v.t, "policy", "apply", v.dir, policyFile(v.t, policies...), "--wait")
}

func (v *vol) report(args ...string) (r compliance.Report) {
	v.t.Helper()
	must(v.t, json.Unmarshal([]byte(harmonium(v.t, slices.Concat([]string{"policy", args[0], "--json", v.dir}, args[1:])...)), &r))
	return r
}

// holdings names the places that hold anything, each with how many files.
func holdings(r compliance.Report) string {
	var held []string
	for _, p := range r.Places {
		if p.HeldItems > 0 {
			held = append(held, fmt.Sprint(p.Name, ":", p.HeldItems))
		}
	}
	slices.Sort(held)
	return strings.Join(held, " ")
}

// settle waits until nothing is left to do, with some holdings, which are a regular expression.
func (v *vol) settle(want string) {
	v.t.Helper()
	for deadline := time.Now().Add(2 * time.Minute); ; time.Sleep(300 * time.Millisecond) {
		if r := v.report("status"); r.Settled && regexp.MustCompile("^("+want+")$").MatchString(holdings(r)) {
			return
		} else if time.Now().After(deadline) {
			v.t.Fatalf("it has not settled on %q:\n%s", want, harmonium(v.t, "policy", "status", v.dir))
		}
	}
}

func photo(i int) (string, []byte) {
	return fmt.Sprintf("photos/%d.jpg", i), noise(uint64(100+i), 300*kib+i*50*kib)
}

func (v *vol) takePhotos(count int) {
	for i := range count {
		v.write(photo(i))
	}
}

func (v *vol) expectPhotos(count int) {
	v.t.Helper()
	for i := range count {
		v.expect(photo(i))
	}
}

// hasBytes reports whether any file below a directory has the start of some data, which must not compress.
func hasBytes(dir string, data []byte) (found bool) {
	_ = filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Type().IsRegular() {
			all, _ := os.ReadFile(path)
			found = found || bytes.Contains(all, data[:64])
		}
		return nil
	})
	return found
}

func (s *site) offer(v *vol, flags ...string) {
	s.t.Helper()
	succeed(s.t, "env", append([]string{
		"AWS_ACCESS_KEY_ID=" + rig.AccessKey, "AWS_SECRET_ACCESS_KEY=" + rig.SecretKey, "harmonium", "offer", "add", v.dir, "spare",
		"--url", "s3://spare?endpoint=http://" + s.proxy.Address, "--price", "0.02", "--attr", "fixed=true",
	}, flags...)...)
}

// buckets returns the directories of those that have been made for the offer.
func (s *site) buckets() []string {
	paths, _ := filepath.Glob(filepath.Join(filepath.Dir(s.data), "spare-*"))
	return paths
}
