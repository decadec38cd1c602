package peers

import (
	"bytes"
	"fmt"
	"os"
	"strconv"
	"strings"
	"time"
)

// CPU returns the processor time that a running process and its children have used. It needs Linux.
func CPU(pid int) (total time.Duration, err error) {
	children, err := os.ReadFile(fmt.Sprintf("/proc/%d/task/%[1]d/children", pid))
	if err != nil {
		return 0, err
	}
	for _, id := range append(strings.Fields(string(children)), strconv.Itoa(pid)) {
		stat, err := os.ReadFile("/proc/" + id + "/stat")
		if err != nil {
			continue // it has ended, and counts among its parent's
		}
		// utime, stime, cutime and cstime, in hundredths of a second (proc(5)).
		for _, field := range bytes.Fields(stat[bytes.LastIndexByte(stat, ')'):])[12:16] {
			ticks, err := strconv.Atoi(string(field))
			if err != nil {
				return 0, err
			}
			total += time.Duration(ticks) * 10 * time.Millisecond
		}
	}
	return total, nil
}
