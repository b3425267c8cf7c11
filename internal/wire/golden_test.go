package wire

import (
	"flag"
	"testing"
)

var update = flag.Bool("update", false, "add the encodings that the golden file lacks")

func TestGoldenFrames(t *testing.T) { codec.Golden(t, "testdata/frames.golden", allFrames(), *update) }
