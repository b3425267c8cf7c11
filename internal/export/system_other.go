//go:build !unix

package export

import (
	"os"
	"os/exec"
)

const noBlock = 0

func lockFolder(*os.File) error { return nil }

func keepOwner(*os.File, os.FileInfo) {}

func killWithChildren(*exec.Cmd) {}
