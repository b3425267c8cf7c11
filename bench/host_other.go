//go:build !linux

package main

import (
	"os/exec"
	"time"
)

// Traffic and CPU time are measured on Linux only.

func isolate(*exec.Cmd) bool                            { return false }
func loopbackTraffic() (bytes, packets uint64, ok bool) { return 0, 0, false }
func cpuTime() (time.Duration, bool)                    { return 0, false }
func hardware() string                                  { return unknownHardware }
