package main

import (
	"cmp"
	"fmt"
	"runtime/debug"
)

// version tells the module's version, which Go takes from the tag or the commit that was built,
// and those of Go and the SDK.
func version() string {
	build, ok := debug.ReadBuildInfo()
	if !ok {
		return "unknown"
	}
	builtWith := build.GoVersion
	for _, module := range build.Deps {
		if module.Path == "github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus" {
			builtWith += ", azservicebus " + module.Version
		}
	}
	return fmt.Sprintf("%s (%s)", cmp.Or(build.Main.Version, "(devel)"), builtWith)
}
