package volume

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
)

// processes names a few of the other processes that match. It sees only those that the user may.
func processes(match func(process string) bool) string {
	const most = 3
	var found []string
	all, _ := filepath.Glob("/proc/[0-9]*")
	for _, process := range all {
		if pid := filepath.Base(process); len(found) < most && pid != strconv.Itoa(os.Getpid()) && match(process) {
			name, _ := os.ReadFile(process + "/comm")
			found = append(found, fmt.Sprintf("%q (pid %s)", strings.TrimSpace(string(name)), pid))
		}
	}
	return strings.Join(found, ", ")
}

// usersOf names processes that have something open below dir, or are in a directory there. With itself, dir counts too.
func usersOf(dir string, itself bool) string {
	return processes(func(process string) bool {
		links, _ := filepath.Glob(process + "/fd/*")
		return slices.ContainsFunc(append(links, process+"/cwd", process+"/exe"), func(link string) bool {
			target, err := os.Readlink(link)
			return err == nil && within(target, dir) && (itself || target != dir)
		})
	})
}

// foreignMount describes a mount that matches, in any mount namespace, or returns "".
func foreignMount(match func(mount) bool) string {
	var at string
	own, _ := mounts()
	if i := slices.IndexFunc(own, match); i >= 0 {
		return own[i].dir
	}
	who := processes(func(process string) bool {
		all, _ := mountsOf(process)
		i := slices.IndexFunc(all, match)
		if i >= 0 {
			at = all[i].dir
		}
		return i >= 0
	})
	if who == "" {
		return ""
	}
	return at + " in the mount namespace of " + who
}
