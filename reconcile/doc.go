// Package reconcile keeps copies of a table that the application already has the same on
// several nodes. It finds the rows that differ, and hands them to the application's own merge.
package reconcile
