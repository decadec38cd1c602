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
	if err != nil {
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

func openPatiently(ctx context.Context, cfg *config.Config, log *slog.Logger) (*node.Node, error) {
	for start := time.Now(); ; time.Sleep(50 * time.Millisecond) {
		n, err := node.Open(ctx, cfg, node.Options{Log: log})
		if !errors.Is(err, pebblestore.ErrLocked) || time.Since(start) > lockPatience {
			return n, err
		}
	}
}
