package earshottest_test

import (
	"crypto/rand"
	"testing"
	"testing/synctest"
	"time"

	"github.com/earshot-go/earshot/earshottest"
)

// These are the tests that docs/testing.md shows.

func TestNewsCrossesAHealedPartition(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := earshottest.New(t, "barbell:8")
		sub, err := c.Node("7").Subscribe("news")
		if err != nil {
			t.Fatal(err)
		}

		c.Partition("0", "1", "2", "3")
		if err := c.Node("0").Broadcast(t.Context(), "news", []byte("hello")); err != nil {
			t.Fatal(err)
		}
		time.Sleep(30 * time.Second)
		c.Heal(earshottest.Any, earshottest.Any)

		m, err := sub.Next(t.Context())
		if err != nil || string(m.Payload) != "hello" {
			t.Fatalf("got %q, %v", m.Payload, err)
		}
	})
}

func TestNewsCrossesAThinLine(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := earshottest.New(t, "barbell:6",
			earshottest.WithRegion("eu", "0", "1", "2"),
			earshottest.WithRegion("us", "3", "4", "5"),
			earshottest.WithDelayBetween("eu", "us", 45*time.Millisecond, 0))
		c.Bandwidth("eu", "us", 2e6) // 2 Mbit/s each way
		sub, err := c.Node("5").Subscribe("news")
		if err != nil {
			t.Fatal(err)
		}

		news := make([]byte, 500_000)
		rand.Read(news)
		if err := c.Node("0").Broadcast(t.Context(), "news", news); err != nil {
			t.Fatal(err)
		}
		if _, err := sub.Next(t.Context()); err != nil {
			t.Fatal(err)
		}
		if n := c.BytesBetweenRegions(); n < 500_000 || n > 750_000 {
			t.Errorf("%d bytes crossed, want about one copy", n)
		}
	})
}
