package local_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/earshottest"
	"github.com/earshot-go/earshot/internal/lab/graph/graphtest"
	"github.com/earshot-go/earshot/local"
)

func requireError(t *testing.T, err, is error, text string) {
	t.Helper()
	if err == nil || is != nil && !errors.Is(err, is) || !strings.Contains(err.Error(), text) {
		t.Errorf("got %v; want %v, with %q", err, is, text)
	}
}

func TestFailureReachesEveryoneWhoDependsOnIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := earshottest.New(t, "path:4")
		alg := sending(local.Outbox[int]{})
		alg.Step = func(v *local.Vertex, _ int, _ []local.Message[int]) (int, local.Outbox[int]) {
			if v.ID == "0" && v.Round == 2 {
				panic("a bug")
			}
			return 0, local.Outbox[int]{}
		}
		_, errs := everywhere(t, c.IDs(), func(ctx context.Context, id string) (_ int, err error) {
			defer func() {
				if r := recover(); r != nil {
					err = fmt.Errorf("recovered %v", r)
				}
			}()
			return local.Run(ctx, c.Node(id), "bug", 0, alg, "")
		})
		requireError(t, errs["0"], nil, "recovered a bug")
		for _, id := range c.IDs()[1:] {
			requireError(t, errs[id], local.ErrAborted, `elsewhere: node "0": the algorithm panicked`)
		}
	})
}

func TestDisagreementIsReported(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := earshottest.New(t, "path:2")
		endless := sending(local.Outbox[int]{})
		for run, other := range []local.Option{local.WithSeed(1), local.WithSimulator(local.Best), local.WithRounds(8), local.WithMaxNodes(5), nil} {
			_, errs := everywhere(t, c.IDs(), func(ctx context.Context, id string) (int, error) {
				switch {
				case id == "0":
					return local.Run(ctx, c.Node(id), "terms", uint32(run), endless, "", local.WithRounds(9))
				case other == nil:
					return local.Run(ctx, c.Node(id), "terms", uint32(run), sending(local.Outbox[uint]{}), "", local.WithRounds(9))
				}
				return local.Run(ctx, c.Node(id), "terms", uint32(run), endless, "", local.WithRounds(9), other)
			})
			requireError(t, errs["0"], nil, `"1" runs with`)
			requireError(t, errs["1"], nil, `"0" runs with`)
		}
	})
}

func TestBadOptionAtOneNodeStrandsNobody(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, endless := earshottest.New(t, "path:2"), sending(local.Outbox[int]{})
		_, err := local.Run(t.Context(), c.Node("0"), "test", 0, endless, "", local.WithRounds(-1))
		requireError(t, err, nil, "WithRounds")
		_, err = local.Run(t.Context(), c.Node("1"), "test", 0, endless, "")
		requireError(t, err, local.ErrAborted, `node "0": WithRounds`)
	})
}

func TestDeadNeighbourIsNamedAndTheNextRunWorks(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := graphtest.Load(t, "path:3")
		c := clusterOf(t, g)
		c.Kill("2")
		_, errs := everywhere(t, []string{"0", "1"}, func(ctx context.Context, id string) (int, error) {
			if id == "1" {
				var cancel context.CancelFunc
				ctx, cancel = context.WithTimeout(ctx, 10*time.Second)
				defer cancel()
			}
			return local.Run(ctx, c.Node(id), "test", 0, sending(local.Outbox[int]{}), "")
		})
		requireError(t, errs["0"], local.ErrAborted, `missing "2"`)
		requireError(t, errs["1"], context.DeadlineExceeded, "")
		if e, ok := errors.AsType[*earshot.IncompleteError](errs["1"]); !ok || !slices.Equal(e.Missing, []string{"2"}) {
			t.Errorf("node 1 got %v", errs["1"])
		}

		c.Restart("2")
		got, errs := runEverywhere(t, c, 1, scrambler(3))
		requireOutputs(t, "after the restart", got, errs, simulated(t, g, scrambler(3)))
	})
}

func TestRemovedPeerFailsTheRun(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := earshottest.New(t, "path:2").Node("0")
		time.AfterFunc(time.Second, func() {
			if err := n.SetPeers(); err != nil {
				t.Error(err)
			}
		})
		_, err := local.Run(t.Context(), n, "test", 0, scrambler(100), "")
		requireError(t, err, nil, `"1" was removed`)
	})
}

func TestSizeLimit(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := earshottest.New(t, "path:12")
		_, errs := runEverywhere(t, c, 0, scrambler(12), local.WithSimulator(local.Ball), local.WithRounds(12), local.WithMaxBytes(500))
		requireError(t, errs["6"], earshot.ErrTooLarge, "ball is too large")
		_, errs = runEverywhere(t, c, 1, sending(local.Outbox[[]byte]{All: new(make([]byte, 500))}), local.WithMaxBytes(500))
		requireError(t, errs["6"], earshot.ErrTooLarge, "WithMaxBytes")
	})
}

func TestForeignPayloadIsAnError(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := earshottest.New(t, "path:2")
		for run, payload := range []string{"", "\x09", "\x01", "\x01\xff\xff\xff\xff\x0f"} {
			if _, err := c.Node("1").Exchange(t.Context(), "local/0/test", uint64(run)<<32, []byte(payload), earshot.From()); err != nil {
				t.Fatal(err)
			}
			_, err := local.Run(t.Context(), c.Node("0"), "test", uint32(run), sending(local.Outbox[int]{}), "")
			requireError(t, err, nil, `"1"`)
		}
	})
}
