package child

import (
	"os/exec"
	"syscall"
)

// The signal comes when the starting thread ends. Go ends a thread only when a
// goroutine exits while locked to it, which none here does.
func dieWithParent(cmd *exec.Cmd) {
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
}
