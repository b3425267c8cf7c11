package overlay

import "testing"

func TestSpanningLeavesALinkThatIsGoing(t *testing.T) {
	o, s := New("self", "", still{}), new(Spanning)
	going, deep, near := o.join("going"), o.join("deep"), o.join("near")
	at := func(hops int) Rank { return Rank{Term: 1, Root: 7, Metric: Priced(1, hops)} }
	s.Hear(going, at(1))
	s.Hear(deep, at(3))
	going.State.Going = true
	if s.LinkChanged(o, s.Parent); s.Parent != going {
		t.Fatalf("the parent is %v, which may hang from this node", s.Parent)
	}
	s.Hear(near, at(1))
	s.LinkChanged(o, s.Parent)
	if s.Hear(going, at(0)); s.Parent != near || s.Term != 1 {
		t.Errorf("the parent is %v in term %d, want the near link in the same tree", s.Parent, s.Term)
	}
}
