//go:build !unix

package main

import "io"

func readInBackground(in io.Reader) io.Reader { return in }
