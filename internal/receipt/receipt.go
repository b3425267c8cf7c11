// Package receipt lets a table's Merge tell a Syncer which rows it has stored just as they were
// given, which spares reading them back.
//
// It goes by the context. An optional method would be inherited by a type that embeds the
// table, whose own Merge would then be passed over.
package receipt

import "context"

type contextKey struct{}

type request struct {
	table  any
	stored *[]bool
}

// Ask returns the context for one call of a table's Merge, which may then set *stored.
func Ask(ctx context.Context, table any, stored *[]bool) context.Context {
	return context.WithValue(ctx, contextKey{}, request{table, stored})
}

// Give answers, if this very table was asked and not one that wraps it.
func Give[T any](ctx context.Context, table *T, stored []bool) {
	if r, ok := ctx.Value(contextKey{}).(request); ok && r.table == any(table) {
		*r.stored = stored
	}
}
