package wire

import "github.com/earshot-go/earshot/internal/lab/sample"

// allFrames returns an empty frame of every kind.
func allFrames() []Frame {
	var frames []Frame
	for kind := range 256 {
		if f := newFrame(Kind(kind)); f != nil {
			frames = append(frames, f)
		}
	}
	return frames
}

func nameOf(r record) string { return sample.Name(r) }

func filled[R record](r R) R { return sample.Filled(r) }

var codec = sample.Codec[Frame]{
	Encode: func(f Frame) []byte { return Append(nil, f) },
	Decode: func(_ Frame, b []byte) (Frame, error) { return Decode(b) },
}
