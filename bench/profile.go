package main

import (
	"errors"
	"os"
	"runtime/pprof"
)

// newOutside returns a function that runs others outside any synctest bubble that is made
// later. The profiler's goroutine would stop a bubble's clock.
func newOutside() func(func() error) error {
	calls, returns := make(chan func() error), make(chan error)
	go func() {
		for f := range calls {
			returns <- f()
		}
	}()
	return func(f func() error) error {
		calls <- f
		return <-returns
	}
}

// profile runs f and, if this is the chosen part, writes the profiles asked for.
func (t *trial) profile(chosen bool, f func() error) error {
	if !chosen {
		return f()
	}
	if err := t.profileCPU(f); err != nil || t.HeapProfile == "" {
		return err
	}
	file, err := os.Create(t.HeapProfile)
	if err != nil {
		return err
	}
	memory()
	return errors.Join(pprof.WriteHeapProfile(file), file.Close())
}

func (t *trial) profileCPU(f func() error) error {
	if t.CPUProfile == "" {
		return f()
	}
	file, err := os.Create(t.CPUProfile)
	if err != nil {
		return err
	}
	if err := t.outside(func() error { return pprof.StartCPUProfile(file) }); err != nil {
		return errors.Join(err, file.Close())
	}
	return errors.Join(f(), t.outside(func() error {
		pprof.StopCPUProfile()
		return file.Close()
	}))
}
