// Package compat tests that nodes of each release work in one cluster with
// today's.
//
// The test takes a release's source from the git history, and builds this
// package again with that source linked in under another import path. Both
// versions then run in one process, on one network in memory, in virtual time.
package compat
