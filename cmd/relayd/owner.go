package main

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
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
	defer func() { err = errors.Join(err, syscall.Seteuid(0), syscall.Setegid(group)) }()
	if err := errors.Join(syscall.Setegid(int(owner.Gid)), syscall.Seteuid(int(owner.Uid))); err != nil {
		return fmt.Errorf("cannot act as user %d, who owns %s; run this as that user: %w", owner.Uid, dir, err)
	}
	return work()
}
