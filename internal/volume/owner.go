package volume

import (
	"cmp"
	"fmt"
	"os"
	"os/user"
	"strconv"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/internal/store"
)

const systemPath = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"

// otherOwner returns 0 unless root runs this, and the path is another user's.
func otherOwner(path string) (uid int) {
	var st unix.Stat_t
	if os.Geteuid() != 0 || unix.Stat(path, &st) != nil {
		return 0
	}
	return int(st.Uid)
}

// checkOwn keeps root from opening another user's store in this process. A command may have read its input by then,
// so it cannot start again as that user.
func checkOwn(s store.Store) error {
	if uid := otherOwner(string(s)); uid != 0 {
		return fmt.Errorf("store %s belongs to user %d, whose settings root does not follow; run this as that user, with sudo -u '#%[2]d'", s, uid)
	}
	return nil
}

// BecomeOwnerOf starts this program again as the owner of a store, if root runs it and that is another user: a store's
// settings name programs and credentials, which root must not take from users. It then calls note, and does not return.
func BecomeOwnerOf(path string, note func(name string)) error {
	uid := otherOwner(path)
	if uid == 0 {
		return nil
	}
	owner, err := user.LookupId(strconv.Itoa(uid))
	if err != nil {
		return fmt.Errorf("%s belongs to user %d, who is not in /etc/passwd; run this as that user or, if you trust its settings, chown the directory to root", path, uid)
	}
	names, _ := owner.GroupIds() // without /etc/group there is only the user's own
	groups := []int{}
	for _, name := range append([]string{owner.Gid}, names...) {
		gid, err := strconv.Atoi(name)
		if err != nil {
			return fmt.Errorf("the group %q of %s is not a number; correct /etc/passwd or /etc/group", name, owner.Username)
		}
		groups = append(groups, gid)
	}
	// None of root's variables go along, since they may be credentials.
	environment := []string{"PATH=" + systemPath, "HOME=" + owner.HomeDir, "USER=" + owner.Username, "LOGNAME=" + owner.Username}
	if socket := os.Getenv(notifyVariable); socket != "" {
		environment = append(environment, notifyVariable+"="+socket)
	}
	note(owner.Username)
	if err = cmp.Or(syscall.Setgroups(groups), syscall.Setgid(groups[0]), syscall.Setuid(uid)); err == nil {
		err = syscall.Exec("/proc/self/exe", os.Args, environment)
	}
	return fmt.Errorf("cannot run as %s, who owns %s (%w); run this as that user", owner.Username, path, err)
}

// CompleteEnvironment sets what a process that was started at boot lacks, and plug-ins and commands need.
func CompleteEnvironment() {
	if os.Getenv("PATH") == "" {
		_ = os.Setenv("PATH", systemPath)
	}
	if me, err := user.Current(); err == nil && os.Getenv("HOME") == "" {
		_ = os.Setenv("HOME", me.HomeDir)
	}
}
