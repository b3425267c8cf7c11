package rounds

import (
	"container/list"
	"iter"
	"math"
)

const (
	minLimit = 128 << 20
	// Overhead is charged for each round, beside its payloads. It bounds the rounds,
	// and so the names, at 16,384 in the least budget.
	Overhead = 8 << 10
)

// Limit returns the bytes that a node's own payloads may take, and again its copies of
// others'. That is always room for four of the largest payloads.
func Limit(maxPayload int) int64 { return max(minLimit, 4*int64(maxPayload)) }

// A Budget counts the bytes that rounds take, and keeps the rounds in the order of their
// last use. Its owner decides which to drop.
type Budget[T any] struct {
	Limit, Used int64
	order       list.List // of T, least recently used first
}

// An Account is one round's part of a budget.
type Account struct {
	Bytes int64
	place *list.Element
}

// Touch makes a round the most recently used, and adds it if it is new.
func (b *Budget[T]) Touch(a *Account, round T) {
	if a.place == nil {
		a.place = b.order.PushBack(round)
	}
	b.order.MoveToBack(a.place)
}

// Charge adds bytes to a round's account. They may be negative.
func (b *Budget[T]) Charge(a *Account, bytes int64) {
	a.Bytes += bytes
	b.Used += bytes
}

// Release takes a round out of the budget, with all its bytes.
func (b *Budget[T]) Release(a *Account) {
	if a.place != nil {
		b.order.Remove(a.place)
	}
	b.Used -= a.Bytes
	*a = Account{}
}

// All yields the rounds, least recently used first. The caller may release the round
// that it has been given, but must not touch any.
func (b *Budget[T]) All() iter.Seq[T] { return b.Over(math.MinInt64) }

// Over is like All, but stops once no more than that many bytes are used.
func (b *Budget[T]) Over(bytes int64) iter.Seq[T] {
	return func(yield func(T) bool) {
		for e := b.order.Front(); e != nil && b.Used > bytes; {
			round, _ := e.Value.(T)
			if e = e.Next(); !yield(round) {
				return
			}
		}
	}
}
