// Package testmain runs the tests of packages that simulate whole clusters.
package testmain

import (
	"flag"
	"os"
	"runtime/debug"
	"testing"
)

// Run is such a package's TestMain. The default tests have small heaps and much garbage, so
// collecting less often saves a quarter of their time. The long tests need the memory, and
// benchmarks the usual setting.
func Run(m *testing.M) {
	if flag.Parse(); os.Getenv("EARSHOT_LONG") == "" && flag.Lookup("test.bench").Value.String() == "" {
		debug.SetGCPercent(400)
	}
	os.Exit(m.Run())
}
