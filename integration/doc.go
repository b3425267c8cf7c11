// Package integration holds the black-box tests, which run whole nodes over real
// QUIC through the public API.
package integration
