//go:build !linux && !darwin && !freebsd && !netbsd

package export

import "os"

func setAttribute(*os.File, string, string) {}

func hasAttribute(*os.File, string, string) bool { return false }
