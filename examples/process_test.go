//go:build unix

package examples

import (
	"bufio"
	"context"
	"io"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// patience ends a process that hangs. No test depends on how long one takes.
const patience = 3 * time.Minute

// A shell starts the built programs with only its own variables.
type shell struct {
	*testing.T
	dir       string
	variables []string
}

func (s *shell) command(name string, arguments ...string) *exec.Cmd {
	ctx, cancel := context.WithTimeout(s.Context(), patience)
	s.Cleanup(cancel)
	cmd := exec.CommandContext(ctx, filepath.Join(s.dir, name), arguments...)
	cmd.Env = append([]string{}, s.variables...)
	return cmd
}

// run returns all that a program printed, and requires it to succeed.
func (s *shell) run(input, name string, arguments ...string) string {
	s.Helper()
	cmd := s.command(name, arguments...)
	cmd.Stdin = strings.NewReader(input)
	out, err := cmd.CombinedOutput()
	require.NoError(s, err, "%s %v: %s", name, arguments, out)
	return string(out)
}

// A process is a program that is still running.
type process struct {
	*testing.T
	cmd    *exec.Cmd
	input  io.WriteCloser
	output *bufio.Scanner // its standard output and error
}

func (s *shell) start(name string) *process {
	cmd := s.command(name)
	input, err := cmd.StdinPipe()
	require.NoError(s, err)
	return s.launch(cmd, input)
}

func (s *shell) launch(cmd *exec.Cmd, input io.WriteCloser) *process {
	output, err := cmd.StdoutPipe()
	require.NoError(s, err)
	cmd.Stderr = cmd.Stdout
	require.NoError(s, cmd.Start())
	s.Cleanup(func() { _ = cmd.Wait() })
	return &process{s.T, cmd, input, bufio.NewScanner(output)}
}

// await returns the next line that starts with the prefix.
func (p *process) await(prefix string) string {
	p.Helper()
	var passed []string
	for p.output.Scan() {
		if line := p.output.Text(); strings.HasPrefix(line, prefix) {
			return line
		}
		passed = append(passed, p.output.Text())
	}
	p.Fatalf("%s ended without printing %q:\n%s", p.cmd.Path, prefix, strings.Join(passed, "\n"))
	return ""
}

// press types keys, and returns the answer that starts with the prefix.
func (p *process) press(keys, prefix string) string {
	p.Helper()
	_, err := io.WriteString(p.input, keys)
	require.NoError(p, err)
	return p.await(prefix)
}

func (p *process) stop() {
	p.Helper()
	require.NoError(p, p.cmd.Process.Signal(syscall.SIGTERM))
	require.NoError(p, p.cmd.Wait())
}
