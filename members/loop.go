package members

import (
	"errors"
	"time"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/internal/chans"
)

// locked calls f with the list locked, and has the list looked at afterwards. A list that
// has stopped stays as it is.
func (l *List) locked(f func(now time.Time)) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.life.Err() == nil {
		f(time.Now())
		l.wake()
	}
}

func (l *List) wake() { chans.Signal(l.woken) }

// loop takes a step after each piece of news, and when a wait ends. An idle list takes none.
func (l *List) loop() {
	defer l.stop()
	timer := time.NewTimer(0)
	defer timer.Stop()
	var next time.Time
	for {
		select {
		case <-l.woken:
		case <-timer.C:
		case <-l.life.Done():
			return
		case <-l.node.Done():
			return
		}
		l.mu.Lock()
		a := alarm{now: time.Now()}
		if !next.IsZero() && a.now.Sub(next) > paused+pace(l.count) {
			l.excuse(a.now)
		}
		if l.life.Err() == nil {
			l.step(&a)
		}
		rest := pace(l.count)
		l.mu.Unlock()

		timer.Reset(rest)
		select {
		case <-timer.C:
		case <-l.life.Done():
		case <-l.node.Done():
		}
		if next = a.at; !next.IsZero() {
			timer.Reset(time.Until(next))
		}
	}
}

func (l *List) step(a *alarm) {
	own, joined := l.observe(a), l.events[Joined]
	w, needed := l.walk(a.now, own)
	w.judge(a)
	if l.events[Joined] != joined {
		l.listedAt = a.now
	}
	l.review(a, own, needed)
	l.sendHanded(a)
	l.greet(a)
	l.sync(a, w.wants)
	l.keepProbing(a, own)
	l.seek(a)
	if l.finder != nil && l.self.State == alive {
		l.finder.setPeers(a)
		l.finder.endFirstSearch()
	}
}

// followBroadcasts takes the records that members publish.
func (l *List) followBroadcasts(sub *earshot.Subscription) {
	defer sub.Close()
	for {
		m, err := sub.Next(l.life)
		if gap, ok := errors.AsType[*earshot.GapError](err); ok {
			l.locked(func(now time.Time) { l.missed(now, gap.Origin, gap.Incarnation) })
			continue
		} else if err != nil {
			return
		}
		b, err := decodeBulletin(m.Origin, m.Payload)
		l.locked(func(now time.Time) {
			if err != nil {
				l.malformed++
			} else {
				l.takeBulletin(now, b)
			}
		})
	}
}
