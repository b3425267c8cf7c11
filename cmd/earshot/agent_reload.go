package main

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"reflect"
	"slices"

	"github.com/earshot-go/earshot"
)

// agentFiles is what the files that an agent reloads say.
type agentFiles struct {
	peers           []earshot.Peer
	secrets, tokens [][]byte
	cert, key, ca   string // in PEM
}

func (a *agent) readFiles() (f agentFiles, err error) {
	asIs := func(text string) (string, error) { return text, nil }
	readInto(&err, &f.secrets, "secret", a.secretFile, parseSecrets)
	readInto(&err, &f.peers, "peers", a.peersFile, parsePeers)
	readInto(&err, &f.tokens, "token", a.tokenFile, parseSecrets)
	readInto(&err, &f.cert, "certificate", a.certFile, asIs)
	readInto(&err, &f.key, "key", a.keyFile, asIs)
	readInto(&err, &f.ca, "CA", a.caFile, asIs)
	return f, err
}

// readInto reads a file, unless it has no path or an earlier one has failed.
func readInto[T any](err *error, into *T, what, path string, parse func(string) (T, error)) {
	if *err == nil && path != "" {
		*into, *err = readConfig(what, path, parse)
	}
}

func (a *agent) tlsConfig(f agentFiles) (*tls.Config, error) {
	cert, err := tls.X509KeyPair([]byte(f.cert), []byte(f.key))
	if err != nil {
		return nil, usagef("certificate file %q and key file %q: %w", a.certFile, a.keyFile, err)
	}
	roots := x509.NewCertPool()
	if !roots.AppendCertsFromPEM([]byte(f.ca)) {
		return nil, usagef("CA file %q: it holds no certificate in PEM", a.caFile)
	}
	return &tls.Config{Certificates: []tls.Certificate{cert}, RootCAs: roots, MinVersion: tls.VersionTLS13}, nil
}

// credentials returns the options by which the node proves itself.
func (a *agent) credentials(f agentFiles) ([]earshot.Option, error) {
	if a.secretFile != "" {
		return []earshot.Option{earshot.WithSecret(f.secrets[0]), earshot.WithOtherSecrets(f.secrets[1:]...)}, nil
	}
	config, err := a.tlsConfig(f)
	return []earshot.Option{earshot.WithTLS(config)}, err
}

func (a *agent) setCredentials(f agentFiles) error {
	if a.secretFile != "" {
		return a.node.SetSecrets(f.secrets[0], f.secrets[1:]...)
	}
	config, err := a.tlsConfig(f)
	if err != nil {
		return err
	}
	return a.node.SetTLS(config)
}

// reload applies all the files, or none if one is bad. It reports whether they had changed.
func (a *agent) reload() (changed bool, err error) {
	f, err := a.readFiles()
	if err != nil || reflect.DeepEqual(f, a.files) {
		return false, err
	}
	// The credentials go first, since putting them back disturbs no link.
	if err := a.setCredentials(f); err != nil {
		return false, err
	}
	if !a.findsPeers() { // or else a file only says whom to wait for
		if err := a.node.SetPeers(f.peers...); err != nil {
			return false, errors.Join(err, a.setCredentials(a.files))
		}
	}
	a.files = f
	a.warnOfPeers()
	if a.shared != nil {
		a.shared.SetListed(a.listed())
	}
	if a.server != nil {
		a.server.SetTokens(f.tokens)
	}
	return true, nil
}

func (a *agent) logReload(always bool) {
	if changed, err := a.reload(); err != nil {
		a.log.Error("not reloaded; the old peers and secrets stay", "err", err)
	} else if changed || always {
		a.log.Info("reloaded", "peers", len(a.node.Peers()), "secrets", len(a.files.secrets))
	}
}

func (a *agent) warnOfPeers() {
	warnOfTitleAsID(a.log, a.files.peers)
	warnOfHostsAsIDs(a.log, a.others())
}

// others returns the lines of the peers file that are not the agent's own.
func (a *agent) others() []earshot.Peer {
	return slices.DeleteFunc(slices.Clone(a.files.peers), func(p earshot.Peer) bool { return p.ID == a.id })
}

func (a *agent) listed() (ids []string) {
	for _, p := range a.files.peers {
		ids = append(ids, p.ID)
	}
	return ids
}
