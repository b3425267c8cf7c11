package reconcile

import (
	"context"

	"github.com/earshot-go/earshot/reconcile/internal/tablewire"
)

// Serve and Hear take another copy's request and broadcast.
func (s *Syncer) Serve(ctx context.Context, from string, payload []byte) ([]byte, error) {
	return s.serve(ctx, from, payload)
}

func (s *Syncer) Hear(from string, payload []byte) { s.hear(from, payload) }

// CompareWith scans this table, and reconciles with one copy.
func (s *Syncer) CompareWith(ctx context.Context, id string) error {
	if err := s.scanner.hurry().wait(ctx); err != nil {
		return err
	}
	_, err := (&syncCall{Syncer: s, theirs: make(map[string]tablewire.Summary)}).reconcile(ctx, presence{id: id})
	return err
}
