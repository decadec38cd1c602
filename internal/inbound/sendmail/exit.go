package sendmail

import (
	"errors"
	"fmt"
	"io"

	"relayd/message"
)

// The exit codes of sysexits.h that callers of sendmail know.
const (
	ExitOK          = 0
	ExitUsage       = 64 // the command line is wrong
	ExitData        = 65 // the message is wrong, or too large
	ExitNoUser      = 67 // a recipient was refused
	ExitUnavailable = 69 // refused for another reason
	ExitIO          = 74 // the message could not be read
	ExitTemporary   = 75 // try again later
	ExitPermission  = 77 // refused by policy
	ExitConfig      = 78 // relayd's configuration cannot be used
)

// failure is an error with its exit code.
type failure struct {
	code int
	error
}

func failf(code int, format string, args ...any) error {
	return failure{code, fmt.Errorf(format, args...)}
}

// Report prints an error of Parse for the user, and returns the exit code.
func Report(stderr io.Writer, err error) int {
	if err == nil {
		return ExitOK
	}
	fmt.Fprintln(stderr, "sendmail:", message.OneLine(err.Error()))
	if failed, ok := errors.AsType[failure](err); ok {
		return failed.code
	}
	return ExitTemporary
}
