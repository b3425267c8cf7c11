// Package databases tests package sqltable on SQLite and PostgreSQL. It is a module of its
// own, so that Earshot's users do not depend on the drivers.
//
// The tests of PostgreSQL skip unless EARSHOT_POSTGRES is the URL of a server on which they
// may create schemas.
package databases
