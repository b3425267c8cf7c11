package near

import (
	"math"
	"math/rand/v2"
	"time"
)

// Stagger returns a random delay of up to limit, for nodes of which only one need speak.
// Short ones are exponentially rare, so that of a thousand nodes only a few speak before
// they hear the first.
func Stagger(limit time.Duration) time.Duration {
	return time.Duration(float64(limit) * max(0, 1-rand.ExpFloat64()/math.Log(1000)))
}
