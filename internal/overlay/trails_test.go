package overlay

import (
	"strconv"
	"testing"
)

func TestTrailsAreBounded(t *testing.T) {
	var tr Trails
	for i := range 5 * maxTrails {
		tr.Set(strconv.Itoa(i), Trail{Peer: "p"})
	}
	if held := len(tr.fresh) + len(tr.stale); held > 2*maxTrails || tr.Find(0, strconv.Itoa(4*maxTrails-1)).Peer != "p" {
		t.Errorf("%d trails are held, or a recent one is not", held)
	}
}
