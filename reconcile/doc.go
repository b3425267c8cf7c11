// Package reconcile keeps copies of a table that the application already has the same on
// several nodes. It finds the rows that differ, and hands them to the application's own merge.
//
// Give [Start] a [Table] on each node that has a copy, and go on writing to the table directly.
// Paced scans find each write, and rows that were lost or restored from a backup.
// [Syncer.Changed] spreads a write at once, and [Syncer.Sync] waits until the copies in reach
// have been reconciled. Nodes with no copy relay for those that have one.
//
// A delete has to be a row with a newer version: a row that is removed comes back from the other
// copies. Package sqltable makes a Table of one in SQLite or PostgreSQL.
package reconcile
