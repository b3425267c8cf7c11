package configagent

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"

	"github.com/earshot-go/earshot"
	"github.com/earshot-go/earshot/internal/wire"
)

// service is how one agent asks another where it stands. Both messages are JSON,
// so that either can gain fields.
const service = "earshot/agent/1"

type question struct {
	// Key, if it is set, is a key whose file is to be brought up to date before the answer.
	Key []byte `json:"key,omitempty"`
	// Known, if it is set, is the digest of the IDs that the asker would wait for.
	Known string `json:"known,omitempty"`
}

type answer struct {
	// Run differs between processes. It is empty for a node that is no agent with a map.
	Run string `json:"run"`
	// Known has the IDs that this agent would wait for, unless the digest matched them.
	Known       []string `json:"known,omitempty"`
	StoreError  string   `json:"store_error,omitempty"`
	ExportError string   `json:"export_error,omitempty"`
}

// CheckID refuses what cannot be a node's ID.
func CheckID(id string) error {
	if id == "" || len(id) > wire.MaxID {
		return mistake(ErrInvalid, "%.80q is not an ID, which has 1 to %d bytes", id, wire.MaxID)
	}
	return nil
}

func digestIDs(ids []string) string {
	h := sha256.New()
	for _, id := range ids {
		fmt.Fprintf(h, "%d:%s", len(id), id)
	}
	return hex.EncodeToString(h.Sum(nil)[:16])
}

func (a *Agent) answer(ctx context.Context, _ string, payload []byte) ([]byte, error) {
	select {
	case <-a.open:
	default:
		return nil, errors.New("it is starting")
	}
	if a.life.Err() != nil {
		return nil, errors.New("it is stopping")
	}
	var q question
	if err := json.Unmarshal(payload, &q); err != nil {
		return nil, fmt.Errorf("it cannot read the question: %w", err)
	}
	reply := answer{Run: a.run}
	if failure := a.Storage.config.failure.Load(); failure != nil {
		reply.StoreError = *failure
	} else if a.config.Stats().Damaged > 0 {
		reply.StoreError = "it has damaged rows"
	}
	if len(q.Key) > 0 && a.export != nil {
		if err := a.export.Sync(ctx, string(q.Key)); err != nil {
			reply.ExportError = err.Error()
		}
	}
	if q.Known != "" {
		ids, err := a.roster.ids()
		if err != nil {
			return nil, err
		}
		if digestIDs(ids) != q.Known {
			reply.Known = ids
		}
	}
	return json.Marshal(reply)
}

// ask puts a question to a node. One that is no agent gives the zero answer.
func (a *Agent) ask(ctx context.Context, id string, q question) (reply answer, err error) {
	payload, err := json.Marshal(q)
	if err == nil {
		payload, err = a.Node.Request(ctx, id, service, payload)
	}
	if refusal, ok := errors.AsType[*earshot.HandlerError](err); ok {
		return reply, errors.New(refusal.Message)
	}
	switch {
	case errors.Is(err, earshot.ErrNoHandler):
		return reply, nil
	case err != nil:
		return reply, err
	}
	return parseAnswer(payload)
}

func parseAnswer(payload []byte) (reply answer, err error) {
	err = json.Unmarshal(payload, &reply)
	for _, id := range reply.Known {
		if err == nil {
			err = CheckID(id)
		}
	}
	if err != nil || reply.Run == "" {
		return answer{}, errors.New("its answer cannot be read")
	}
	return reply, nil
}
