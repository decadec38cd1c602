package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/user"
	"path/filepath"
	"strconv"
	"syscall"

	"relayd/internal/auth/keyring"
	"relayd/internal/config"
	"relayd/internal/node"
)

// asOwnerOf runs work, for root, with the ids of the folder's owner. Files that
// root made there could not be opened by the daemon, and the owner's links must
// not lead root anywhere.
func asOwnerOf(dir string, work func() error) (err error) {
	if os.Geteuid() != 0 {
		return work()
	}
	info, err := os.Stat(dir)
	if parent := filepath.Dir(dir); errors.Is(err, fs.ErrNotExist) && parent != dir {
		return asOwnerOf(parent, work)
	} else if err != nil {
		return err
	}
	owner := info.Sys().(*syscall.Stat_t)
	if owner.Uid == 0 {
		return work()
	}
	group := os.Getegid()
	groups, err := os.Getgroups()
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, syscall.Seteuid(0), syscall.Setegid(group), syscall.Setgroups(groups)) }()
	if err := errors.Join(syscall.Setgroups(groupsOf(owner.Uid)), syscall.Setegid(int(owner.Gid)), syscall.Seteuid(int(owner.Uid))); err != nil {
		return fmt.Errorf("cannot act as user %d, who owns %s; run this as that user: %w", owner.Uid, dir, err)
	}
	return work()
}

// ownKeys returns the instance's keys. Those of a new instance are made as its owner.
func ownKeys(ctx context.Context, cfg *config.Config) (keys keyring.Keys, err error) {
	err = asOwnerOf(cfg.DataDir, func() error {
		keys, err = node.Keys(ctx, cfg)
		return err
	})
	return keys, err
}

// groupsOf returns the groups through which a user may read key files. A user
// who is only a number, as in a container, has none.
func groupsOf(uid uint32) (groups []int) {
	account, err := user.LookupId(strconv.FormatUint(uint64(uid), 10))
	if err != nil {
		return nil
	}
	ids, _ := account.GroupIds()
	for _, id := range ids {
		if gid, err := strconv.Atoi(id); err == nil {
			groups = append(groups, gid)
		}
	}
	return groups
}
