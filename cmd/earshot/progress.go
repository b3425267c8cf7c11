package main

import (
	"fmt"
	"io"
	"os"
	"strings"
	"sync"
	"time"

	"golang.org/x/term"
)

// progress keeps one line of a terminal up to date while a command works. On
// anything but a terminal it writes nothing. It is safe for concurrent use.
type progress struct {
	mu      sync.Mutex
	w       io.Writer // nil unless it is a terminal
	columns int
	drawn   int // the width of the line on screen

	label       string
	done, total int
	began, last time.Time // when the line was first and last drawn
	// clock redraws the line, so that a long step that reports nothing still shows life.
	clock *time.Timer
}

// redrawInterval is the least time between two counts on screen.
const redrawInterval = 100 * time.Millisecond

func newProgress(w io.Writer) *progress {
	f, ok := w.(*os.File)
	if !ok || !term.IsTerminal(int(f.Fd())) {
		return &progress{}
	}
	columns, _, err := term.GetSize(int(f.Fd()))
	if err != nil || columns < 2 {
		columns = 80
	}
	return &progress{w: w, columns: columns}
}

// due reports whether it is time for another count. Ask first where one is costly to make.
func (p *progress) due() bool {
	if p.w == nil {
		return false
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	return time.Since(p.last) >= redrawInterval
}

// update shows that done of total steps are over; a total of 0 shows the label
// alone. Calls that come too fast to read are not drawn.
func (p *progress) update(label string, done, total int) {
	if p.w == nil {
		return
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.clock == nil {
		p.began, p.clock = time.Now(), time.AfterFunc(time.Second, p.tick)
	}
	same := label == p.label
	p.label, p.done, p.total = label, done, total
	if !same || time.Since(p.last) >= redrawInterval {
		p.draw()
	}
}

func (p *progress) tick() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.clock != nil {
		p.draw()
		p.clock.Reset(time.Second)
	}
}

func (p *progress) draw() {
	const barWidth = 24
	p.last = time.Now()
	label := p.label
	if p.total > 0 {
		bar := strings.Repeat("=", barWidth*min(max(p.done, 0), p.total)/p.total)
		label = fmt.Sprintf("[%-*s] %d/%d %s", barWidth, bar, p.done, p.total, label)
	}
	if seconds := p.last.Sub(p.began) / time.Second; seconds > 0 {
		label = fmt.Sprintf("%s (%d s)", label, seconds)
	}
	// A line that wraps could not be drawn over.
	line := []rune(label)
	line = line[:min(len(line), p.columns-1)]
	fmt.Fprintf(p.w, "\r%-*s", p.drawn, string(line))
	p.drawn = len(line)
}

// clear removes the line. Call it before printing anything else.
func (p *progress) clear() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.drawn > 0 {
		fmt.Fprintf(p.w, "\r%*s\r", p.drawn, "")
	}
	if p.clock != nil {
		p.clock.Stop()
	}
	p.drawn, p.label, p.clock = 0, "", nil
}
