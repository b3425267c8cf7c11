package main

import (
	"errors"
	"fmt"
	"net"

	"github.com/earshot-go/earshot/internal/agentapi"
	"github.com/earshot-go/earshot/internal/configagent"
)

// claim takes the data folder and the addresses of the servers. It comes before the node, so
// that an agent which cannot have them never shows itself to the cluster.
func (a *agent) claim() (err error) {
	var address agentapi.Address
	if a.api != "" {
		if address, err = parseAPI(a.api, a.tokenFile); err != nil {
			return err
		}
	}
	if a.statusAddr != "" {
		if a.statusListener, err = net.Listen("tcp", a.statusAddr); err != nil {
			return startError(fmt.Errorf("-status: %w", err))
		}
	}
	if a.keepsMap() {
		if a.storage, err = configagent.OpenStorage(a.dataDir, a.exportDir, a.log); err != nil {
			return err
		}
	}
	if a.api != "" {
		if a.listener, err = address.Listen(); err != nil {
			return fmt.Errorf("-api: %w", err)
		}
	}
	return nil
}

// startMap starts what the flags ask for beyond the node.
func (a *agent) startMap() (err error) {
	if !a.isMember() {
		return nil
	}
	config := configagent.Config{
		Node: a.node, Storage: a.storage, Export: a.exportDir, Listed: a.listed(),
		Seeds: a.seeds, Advertise: a.advertise, DNS: a.dns, Version: version(), Log: a.log,
	}
	if a.onChange.Path != "" {
		config.Command = &a.onChange
	}
	if a.shared, err = configagent.Start(config); errors.Is(err, configagent.ErrInvalid) {
		return usageError{err}
	} else if err != nil || a.listener == nil {
		return err
	}
	a.server = agentapi.Serve(a.listener, a.shared, a.files.tokens)
	a.log.Info("serving the API", "addr", a.listener.Addr().String())
	if tcp, ok := a.listener.Addr().(*net.TCPAddr); ok && !tcp.IP.IsLoopback() {
		a.log.Warn("the API is not encrypted, and is open beyond this host: its token and the values can be read on the way")
	}
	return nil
}

// close releases all that start took, or as much as it got to.
func (a *agent) close() {
	if a.server != nil {
		a.server.Close()
	} else if a.listener != nil {
		a.listener.Close()
	}
	if a.statusListener != nil {
		a.statusListener.Close()
	}
	if a.shared != nil {
		a.shared.Close()
	}
	if a.node != nil {
		a.node.Close()
	}
	if a.storage != nil {
		a.storage.Close()
	}
}
