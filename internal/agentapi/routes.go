package agentapi

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"time"

	"github.com/earshot-go/earshot/internal/configagent"
	"github.com/earshot-go/earshot/replica"
)

// noteCaughtUp comes before a read, so that "true" holds for what is then read.
func (s *Server) noteCaughtUp(c *call) bool {
	caughtUp := s.agent.CaughtUp()
	c.w.Header().Set(caughtUpHeader, strconv.FormatBool(caughtUp))
	return caughtUp
}

func (s *Server) get(c *call) error {
	caughtUp := s.noteCaughtUp(c)
	value, err := s.agent.Map().Get(c.name)
	if errors.Is(err, replica.ErrNotFound) {
		message := fmt.Sprintf("%.200q: key not found", c.name)
		if !caughtUp {
			message += "; this agent has not caught up with the others yet"
		}
		return &Error{http.StatusNotFound, message}
	} else if err != nil {
		return err
	}
	c.w.Header().Set("Content-Length", strconv.Itoa(len(value)))
	c.begin(http.StatusOK, "application/octet-stream")
	_, err = c.w.Write(value)
	return err
}

// writeOptions is the query of a write.
type writeOptions struct {
	whom     configagent.Whom
	timeout  time.Duration
	progress bool
}

func (c *call) writeOptions() (o writeOptions, err error) {
	if c.query.Has("wait") {
		if o.whom, err = ParseWhom(c.query.Get("wait")); err != nil {
			return o, badRequest("wait: %v", err)
		}
	}
	o.timeout, err = time.ParseDuration(cmp.Or(c.query.Get("timeout"), DefaultTimeout.String()))
	if err != nil || o.timeout <= 0 || o.timeout > MaxTimeout {
		return o, badRequest("timeout: it has to be a duration such as 20s, over 0 and up to %v", MaxTimeout)
	}
	if o.progress, err = strconv.ParseBool(cmp.Or(c.query.Get("progress"), "false")); err != nil {
		return o, badRequest("progress: it has to be true or false")
	}
	return o, nil
}

func (c *call) readValue() ([]byte, error) {
	if err := CheckSize(c.r.ContentLength); err != nil {
		return nil, err
	}
	value, err := io.ReadAll(io.LimitReader(c.r.Body, replica.MaxValue+1))
	if err != nil {
		return nil, badRequest("reading the value: %v", err)
	}
	return value, CheckSize(int64(len(value)))
}

func (s *Server) write(c *call) error {
	w := configagent.Write{Key: c.name, Deleted: c.r.Method == http.MethodDelete}
	o, err := c.writeOptions()
	if err == nil {
		err = configagent.Check(w)
	}
	if err == nil {
		w.Value, err = c.readValue()
	}
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(c.r.Context(), o.timeout)
	defer cancel()
	if err := s.agent.Write(ctx, w); err != nil {
		return err
	}
	var progress func(done, total int)
	if last := new(Progress); o.progress {
		c.beginStream()
		progress = func(done, total int) {
			if now := (Progress{done, total}); now != *last {
				*last = now
				if sendJSON(c, http.StatusOK, notice{Progress: last}) != nil || c.flush() != nil {
					cancel()
				}
			}
		}
	}
	report, err := s.agent.Wait(ctx, w, o.whom, progress)
	if err != nil {
		return fmt.Errorf("the write is stored on this agent, but: %w", err)
	}
	status := http.StatusOK
	if !report.Complete {
		status = http.StatusGatewayTimeout
	}
	interrupted := !report.Complete && errors.Is(context.Cause(ctx), errStopping)
	return sendJSON(c, status, Result{newKey(w.Key), w.Deleted, report, interrupted})
}

func (s *Server) list(c *call) error {
	s.noteCaughtUp(c)
	c.beginStream()
	for entry, err := range s.agent.Map().List(c.query.Get("prefix")) {
		if err = cmp.Or(err, c.r.Context().Err()); err == nil {
			sum := sha256.Sum256(entry.Value)
			err = sendJSON(c, http.StatusOK, Item{newKey(entry.Key), len(entry.Value), hex.EncodeToString(sum[:])})
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (s *Server) watch(c *call) error {
	s.noteCaughtUp(c)
	c.beginStream()
	if err := c.flush(); err != nil {
		return err
	}
	for entry, err := range s.agent.Map().Watch(c.r.Context(), c.query.Get("prefix")) {
		if err == nil {
			err = cmp.Or(sendJSON(c, http.StatusOK, newEvent(entry)), c.flush())
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (s *Server) members(c *call) error {
	members, err := s.agent.Members()
	if err != nil {
		return err
	}
	return sendJSON(c, http.StatusOK, members)
}

func (s *Server) forget(c *call) error {
	ctx, cancel := context.WithTimeout(c.r.Context(), DefaultTimeout)
	defer cancel()
	if err := s.agent.Forget(ctx, c.name); err != nil {
		return err
	}
	c.w.WriteHeader(http.StatusNoContent)
	return nil
}

func (s *Server) version(c *call) error {
	return sendJSON(c, http.StatusOK, Version{s.agent.Node.ID(), s.agent.Version})
}
