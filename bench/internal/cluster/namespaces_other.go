//go:build !linux

package cluster

import "errors"

var errNoNamespaces = errors.New("network namespaces need Linux")

// NewNamespaces fails on this system.
func NewNamespaces(Layout, func(error)) (Network, error) { return nil, errNoNamespaces }

// RaiseLoopback fails on this system.
func RaiseLoopback() error { return errNoNamespaces }
