//go:build unix

package export

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

// script returns a command that runs a shell script, with a file's name as $0.
func script(t *testing.T, text string) (c *Command, file string) {
	file = filepath.Join(t.TempDir(), "calls")
	return &Command{Path: "sh", Args: []string{"-c", text, file}, Timeout: time.Minute}, file
}

func (r *rig) expectCalls(file, want string) {
	r.t.Helper()
	synctest.Wait()
	if got, _ := os.ReadFile(file); string(got) != want {
		r.t.Fatalf("the command got %q, want %q", got, want)
	}
	r.must(os.RemoveAll(file))
}

func TestTheCommandGetsKeysAsDataOncePerBurst(t *testing.T) {
	inRig(t, func(r *rig) {
		var calls string
		r.command, calls = script(t, `{ cat; cat "$EARSHOT_EXPORT/k"; } >> "$0"`)
		r.start()
		for _, key := range []string{"k", "$(exit 1);\n'", "gone", "k"} {
			r.set(key, "end")
		}
		r.delete("gone")
		r.scans(3)
		r.expectCalls(calls, `{"key":"$(exit 1);\n'","deleted":false}`+"\n"+`{"key":"gone","deleted":true}`+"\n"+`{"key":"k","deleted":false}`+"\nend")

		r.set("k", "end")
		r.stop()
		r.start()
		r.scans(3)
		r.expectCalls(calls, "")
	})
}

func TestTheCommandIsOwedUntilItSucceeds(t *testing.T) {
	inRig(t, func(r *rig) {
		var calls string
		r.command, calls = script(t, `cat >> "$0"; echo why; test -e "$EARSHOT_EXPORT/ok"`)
		const line = `{"key":"k","deleted":false}` + "\n"
		r.start()
		r.set("k", "1")
		time.Sleep(quietTime + 3*firstRetry)
		r.expectCalls(calls, line+line+line)
		if r.logged("output=why") != 3 || r.Stats().CommandFailures != 3 {
			t.Errorf("%+v", r.Stats())
		}
		r.stop()
		r.plant("ok", "")
		r.start()
		r.scans(5)
		r.expectCalls(calls, line)
	})
}

func TestSteadyWritesDoNotStarveTheCommand(t *testing.T) {
	inRig(t, func(r *rig) {
		var calls string
		r.command, calls = script(t, `echo ran >> "$0"`)
		r.start()
		for began := time.Now(); time.Since(began) < mostDelay+time.Second; time.Sleep(quietTime - time.Millisecond) {
			r.set("k", time.Now().String())
		}
		r.expectCalls(calls, "ran\n")
	})
}

func TestTheCommandHasALimitOnTimeAndOutput(t *testing.T) {
	c, _ := script(t, `sleep 60 & yes`)
	c.Timeout = 200 * time.Millisecond
	output, err := c.run(t.Context(), "", nil)
	if err == nil || !strings.Contains(err.Error(), "killed after 200ms") || len(output) > maxOutput {
		t.Errorf("got %v, with %d bytes", err, len(output))
	}
}
