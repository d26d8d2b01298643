package main

import (
	"fmt"
	"runtime"
	"runtime/debug"
	"strings"
)

// release is set by scripts/build.
var release string

// versionNumber is otherwise what go recorded: the module's version, which it derives from the commit in a checkout.
func versionNumber() string {
	if release != "" {
		return release
	} else if info, ok := debug.ReadBuildInfo(); ok && strings.HasPrefix(info.Main.Version, "v") {
		return info.Main.Version[1:]
	}
	return "0.0.0+unknown"
}

func version() string {
	return fmt.Sprintf("%s (%s, %s/%s)", versionNumber(), runtime.Version(), runtime.GOOS, runtime.GOARCH)
}
