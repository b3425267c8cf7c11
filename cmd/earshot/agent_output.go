package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"sync/atomic"
	"time"
	"unicode/utf8"

	"github.com/earshot-go/earshot"
)

// printer writes a subscription's messages and gaps as lines of JSON.
type printer struct {
	stop    context.CancelFunc
	done    chan struct{}
	printed atomic.Int64
	err     error // may be read once done is closed
}

// startPrinter prints from sub, which must be the node's only subscription to the topic.
func startPrinter(n *earshot.Node, topic string, sub *earshot.Subscription, out io.Writer) *printer {
	ctx, stop := context.WithCancel(context.Background())
	p := &printer{stop: stop, done: make(chan struct{})}
	go func() {
		defer close(p.done)
		for p.err == nil {
			p.err = p.print(ctx, sub, out)
		}
		if errors.Is(p.err, context.Canceled) {
			p.err = p.printBacklog(n, topic, sub, out)
		}
	}()
	return p
}

func (p *printer) print(ctx context.Context, sub *earshot.Subscription, out io.Writer) error {
	err := printNext(ctx, sub, out)
	if err == nil {
		p.printed.Add(1)
	}
	return err
}

// printBacklog prints what is waiting now. It does not chase later arrivals,
// which in a busy cluster never end.
func (p *printer) printBacklog(n *earshot.Node, topic string, sub *earshot.Subscription, out io.Writer) error {
	backlog := func() (waiting int) {
		for _, s := range n.Stats().Broadcast.Subscriptions {
			if s.Topic == topic {
				waiting += s.Backlog
			}
		}
		return waiting
	}
	for left := backlog(); left > 0; left = min(left-1, backlog()) { // messages may give way to one gap
		if err := p.print(context.Background(), sub, out); err != nil {
			return err
		}
	}
	return nil
}

// finish lets the printer catch up with what has arrived, and ends it.
func (p *printer) finish(limit time.Duration) error {
	p.stop()
	select {
	case <-p.done:
		return p.err
	case <-time.After(limit):
		return errors.New("standard output did not take every message in time")
	}
}

// outputLine has one of Payload, PayloadBase64 and Gap.
type outputLine struct {
	Origin        string   `json:"origin"`
	Topic         string   `json:"topic"`
	Seq           uint64   `json:"seq,omitempty"`
	Payload       *string  `json:"payload,omitempty"`
	PayloadBase64 []byte   `json:"payload_base64,omitempty"` // for what a JSON string would mangle
	Gap           *seqSpan `json:"gap,omitempty"`
}

type seqSpan struct {
	From uint64 `json:"from"`
	To   uint64 `json:"to"`
}

// messageSource is a subscription.
type messageSource interface {
	Next(ctx context.Context) (earshot.Message, error)
}

func printNext(ctx context.Context, sub messageSource, out io.Writer) error {
	m, err := sub.Next(ctx)
	line := outputLine{Origin: m.Origin, Topic: m.Topic, Seq: m.Seq}
	gap, isGap := errors.AsType[*earshot.GapError](err)
	switch {
	case isGap:
		line = outputLine{Origin: gap.Origin, Topic: gap.Topic, Gap: &seqSpan{gap.From, gap.To}}
	case err != nil:
		return err
	case utf8.Valid(m.Payload):
		line.Payload = new(string(m.Payload))
	default:
		line.PayloadBase64 = m.Payload
	}
	if err := printLine(out, line); err != nil {
		return fmt.Errorf("printing a message: %w", err)
	}
	return nil
}
