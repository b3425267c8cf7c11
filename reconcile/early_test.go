package reconcile_test

import (
	"context"
	"strings"
	"testing"

	"github.com/earshot-go/earshot/reconcile"
	"github.com/earshot-go/earshot/reconcile/internal/rowerr"
)

// An earlyError is an application's, whose method means nothing to a Syncer.
type earlyError struct{}

func (earlyError) Error() string { return "too early" }
func (earlyError) Early() bool   { return true }

func TestOnlyRowsThatAwaitAnotherDoNotEndATransfer(t *testing.T) {
	for cause, givesUp := range map[error]bool{rowerr.ErrEarly: false, earlyError{}: true} {
		for _, refuser := range []int{0, 1} {
			run(t, "clique:2", func(t *testing.T, w world) {
				sites := w.startAll([]string{"0", "1"})
				sites[refuser].hook(hooks{merge: func(_ context.Context, rows []reconcile.Row) error {
					failed := reconcile.RowErrors{}
					for _, r := range rows {
						failed[r.Key] = cause
					}
					return failed
				}})
				sites[1-refuser].fill(0, 8000, 1, 200)
				if err := sites[0].sync(); err == nil || strings.Contains(err.Error(), "not tried") != givesUp {
					t.Errorf("with %q on node %d: %v", cause, refuser, err)
				}
			})
		}
	}
}
