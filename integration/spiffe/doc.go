// Package spiffe tests Earshot with the TLS configurations of go-spiffe. It is a module of
// its own, so that Earshot's users do not depend on that library.
package spiffe
