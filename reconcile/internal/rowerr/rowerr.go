// Package rowerr lets package sqltable tell a Syncer more about a row that has failed.
package rowerr

import "errors"

// ErrEarly is matched by the error of a row that has only come ahead of another row of its
// table, which it needs. Such a row does not count towards giving up a transfer.
var ErrEarly = errors.New("the row has come ahead of one that it needs")
