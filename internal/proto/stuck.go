package proto

import "errors"

// ErrSocketStuck says that a transport has closed with a call of its borrowed
// socket still in progress.
var ErrSocketStuck = errors.New("a call of the borrowed packet connection has not returned")
