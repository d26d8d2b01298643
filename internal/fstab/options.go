package fstab

import (
	"fmt"
	"maps"
	"strings"

	"github.com/harmonium-fs/harmonium/internal/config"
	"github.com/harmonium-fs/harmonium/internal/volume"
)

// Parse reads a line's store, mount point and options. With sloppy, an option that is not understood gives only a note.
func Parse(store, dir, options string, sloppy bool) (request volume.MountRequest, notes []string, err error) {
	request = volume.MountRequest{Dir: dir, Store: store, Settings: map[string]any{}}
	for option := range strings.SplitSeq(options, ",") {
		name, value, assigns := strings.Cut(option, "=")
		if why := refusal(name); why != "" {
			return request, nil, fmt.Errorf("option %s: %s", name, why)
		}
		switch {
		case isGeneric(name):
			continue
		case option == "adopt":
			request.Adopt = true
			continue
		case option == "no_passthrough", option == "no-passthrough":
			name, value = config.Passthrough, "false"
		case !assigns:
			value = "true"
		}
		change, err := config.Changes(map[string]string{name: value})
		if maps.Copy(request.Settings, change); err != nil && !sloppy {
			return request, nil, fmt.Errorf("option %w", err)
		} else if err != nil {
			notes = append(notes, "ignoring option "+err.Error())
		}
	}
	return request, notes, nil
}

// isGeneric reports whether an option is meant for mount or systemd, or asks for no more than every volume does.
func isGeneric(name string) bool {
	switch name {
	case "", "defaults", "auto", "noauto", "nofail", "_netdev", "comment", "user", "users", "nouser", "owner", "group",
		"rw", "exec", "async", "nosuid", "nodev", "noatime", "nodiratime", "relatime", "norelatime", "nostrictatime",
		"lazytime", "nolazytime", "nomand", "silent", "loud":
		return true
	}
	return strings.HasPrefix(strings.ToLower(name), "x-")
}

// refusal says why an option would be untrue of the mount, and what to do.
func refusal(name string) string {
	switch name {
	case "ro":
		return "a volume cannot be mounted read-only; leave it out, and show the volume elsewhere with mount --bind -o ro"
	case "noexec":
		return "a volume cannot forbid programs; leave it out, and write exec after user or users, which imply it"
	case "remount":
		return "a volume cannot be remounted; change its settings with harmonium set, or unmount it first"
	case "suid", "dev", "atime", "diratime", "strictatime":
		return "a volume is always nosuid, nodev and noatime; leave it out"
	case "sync", "dirsync":
		return "a volume writes to disk when a program syncs; leave it out"
	case "uid", "gid", "umask":
		return "a volume keeps each file's own owner and mode; leave it out, and chown the store to mount it as another user"
	}
	return ""
}
