package main

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"relayd/internal/config"
	"relayd/internal/node"
	"relayd/internal/store/pebblestore"
	"relayd/internal/store/pgstore"
)

// lockPatience outlasts a command that has the store open while no daemon runs.
const lockPatience = 3 * time.Second

func (a *app) serveCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "serve",
		Short: "Run the relay in the foreground",
		Long:  "Runs the relay, and logs to standard error. SIGHUP reloads the configuration,\nand keeps the old one if the new is faulty. SIGTERM lets transfers finish, and stops.",
		Args:  cobra.NoArgs,
		RunE:  func(cmd *cobra.Command, _ []string) error { return a.serve(cmd.Context(), cmd.ErrOrStderr()) },
	}
}

func (a *app) serve(ctx context.Context, stderr io.Writer) (err error) {
	reload := make(chan os.Signal, 1)
	signal.Notify(reload, syscall.SIGHUP)
	defer signal.Stop(reload)
	// A log reader that goes away must not take the relay with it.
	signal.Ignore(syscall.SIGPIPE)

	cfg, err := a.loadConfig()
	if err != nil {
		return err
	}
	var level slog.LevelVar
	level.Set(cfg.Log.SlogLevel())
	log := newLogger(stderr, cfg.Log.Format, &level)
	n, err := openPatiently(ctx, cfg, log)
	if errors.Is(err, context.Canceled) {
		log.Info("stopping")
		return nil
	} else if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, n.Close()) }()
	if err := n.Start(ctx); err != nil {
		return err
	}
	for {
		select {
		case <-reload:
			cfg, err := a.loadConfig()
			if err == nil {
				err = n.Reload(ctx, cfg)
			}
			if err != nil {
				log.Error("keeping the old configuration", "error", err)
				continue
			}
			level.Set(cfg.Log.SlogLevel())
		case err := <-n.Failed():
			return err
		case <-ctx.Done():
			log.Info("stopping")
			return nil
		}
	}
}

func newLogger(out io.Writer, format string, level slog.Leveler) *slog.Logger {
	options := &slog.HandlerOptions{Level: level}
	if format == "json" {
		return slog.New(slog.NewJSONHandler(out, options))
	}
	return slog.New(slog.NewTextHandler(out, options))
}

// openPatiently waits a little for the store's lock, and for as long as it takes for a
// cluster's database, which after a power cut may be the last to come up.
func openPatiently(ctx context.Context, cfg *config.Config, log *slog.Logger) (*node.Node, error) {
	var logged time.Time
	for deadline := time.Now().Add(lockPatience); ; {
		n, err := node.Open(ctx, cfg, node.Options{Log: log})
		wait := 50 * time.Millisecond
		switch {
		case errors.Is(err, pgstore.ErrAway) && ctx.Err() == nil:
			if time.Since(logged) > time.Minute {
				logged = time.Now()
				log.Error("waiting for the cluster's database; no port opens until it answers", "error", err)
			}
			// A command that takes the lock meanwhile waits for the database too.
			wait, deadline = time.Second, time.Now().Add(daemonPatience)
		case !errors.Is(err, pebblestore.ErrLocked) || time.Now().After(deadline):
			return n, err
		}
		select {
		case <-time.After(wait):
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}
