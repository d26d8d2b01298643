package volume

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// usersOf names a few of the processes that have something open below dir, or are in a directory there.
// With itself, dir counts too. It sees only the processes that the user may.
func usersOf(dir string, itself bool) string {
	const most = 3
	var users []string
	processes, _ := filepath.Glob("/proc/[0-9]*")
	for _, process := range processes {
		links, _ := filepath.Glob(process + "/fd/*")
		uses := slices.ContainsFunc(append(links, process+"/cwd", process+"/exe"), func(link string) bool {
			target, err := os.Readlink(link)
			return err == nil && within(target, dir) && (itself || target != dir)
		})
		if !uses {
			continue
		}
		name, _ := os.ReadFile(process + "/comm")
		if users = append(users, fmt.Sprintf("%q (pid %s)", strings.TrimSpace(string(name)), filepath.Base(process))); len(users) == most {
			break
		}
	}
	return strings.Join(users, ", ")
}
