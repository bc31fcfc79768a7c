package main

import (
	"cmp"
	"context"
	"fmt"
	"runtime"
	"runtime/debug"
)

func runVersion(_ context.Context, c *console) error {
	const about = `Prints this program's release, which is "(devel)" if its build recorded none.
The releases of a cluster's members are in shoal status --json.`
	if _, err := c.parse(about, 0, 0); err != nil {
		return err
	}
	info, _ := debug.ReadBuildInfo()
	c.printf("%s\n", version(info))
	return nil
}

// version describes a build. info is nil in a program that was built without modules.
func version(info *debug.BuildInfo) string {
	var release string
	if info != nil && info.Main.Replace == nil {
		release = info.Main.Version
	}
	return fmt.Sprintf("shoal %s %s %s/%s", cmp.Or(release, "(devel)"), runtime.Version(), runtime.GOOS, runtime.GOARCH)
}
