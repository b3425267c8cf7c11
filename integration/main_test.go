package integration

import (
	"testing"

	"github.com/earshot-go/earshot/internal/lab/testmain"
)

func TestMain(m *testing.M) { testmain.Run(m) }
