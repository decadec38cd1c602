package node

import (
	"context"

	"relayd/internal/config"
	"relayd/internal/datadir"
	"relayd/internal/fastrsa"
	"relayd/internal/keyring"
)

// Keys returns the keys of an instance's domain, whether or not it runs. A new
// instance's are made, as they would be at its start; a key that has gone is an error.
func Keys(_ context.Context, cfg *config.Config) (keyring.Keys, error) {
	dir := datadir.Dir(cfg.DataDir)
	if dir.IsNew() {
		if _, err := dir.Complete(cfg.Hostname); err != nil {
			return keyring.Keys{}, err
		}
	}
	identity, err := dir.Identity(cfg.Signing)
	if err != nil {
		return keyring.Keys{}, err
	}
	return identity.Keys(fastrsa.Load().Signer)
}
