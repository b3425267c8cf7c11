package main

import (
	"fmt"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// isolate gives a child a network namespace of its own, where the counters of
// the loopback interface see its traffic alone. It reports whether it can try.
func isolate(cmd *exec.Cmd) bool {
	attr := &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWNET, Pdeathsig: syscall.SIGKILL}
	if os.Geteuid() != 0 {
		attr.Cloneflags |= syscall.CLONE_NEWUSER
		attr.UidMappings = []syscall.SysProcIDMap{{HostID: os.Geteuid(), Size: 1}}
		attr.GidMappings = []syscall.SysProcIDMap{{HostID: os.Getegid(), Size: 1}}
	}
	cmd.SysProcAttr = attr
	return true
}

// loopbackTraffic returns what the loopback interface has carried, if it is known.
func loopbackTraffic() (bytes, packets uint64, ok bool) {
	_, err := fmt.Sscan(procField("/proc/self/net/dev", "lo"), &bytes, &packets)
	return bytes, packets, err == nil
}

// cpuTime returns the user and system time of the process, if it is known.
func cpuTime() (time.Duration, bool) {
	var t unix.Timespec
	err := unix.ClockGettime(unix.CLOCK_PROCESS_CPUTIME_ID, &t)
	return time.Duration(t.Nano()), err == nil
}

// hardware names the processor and the memory.
func hardware() string {
	var kB float64
	if _, err := fmt.Sscan(procField("/proc/meminfo", "MemTotal"), &kB); err != nil {
		return unknownHardware
	}
	return strings.TrimPrefix(fmt.Sprintf("%s, %.0f GiB", procField("/proc/cpuinfo", "model name"), kB/(1<<20)), ", ")
}

// procField returns what follows the colon on the file's first line with the key.
func procField(path, key string) string {
	text, _ := os.ReadFile(path) // no file, no field
	for line := range strings.Lines(string(text)) {
		if k, value, _ := strings.Cut(line, ":"); strings.TrimSpace(k) == key {
			return strings.TrimSpace(value)
		}
	}
	return ""
}
