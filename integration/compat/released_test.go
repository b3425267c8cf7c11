package compat

import "github.com/earshot-go/earshot/integration/compat/internal/adapter"

// startReleased starts a node of a release. The second build rewrites this
// file's import, to the copy of the adapter that is compiled against it.
var startReleased = adapter.Start
