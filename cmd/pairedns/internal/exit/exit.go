// Package exit gives errors their exit codes.
package exit

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"strings"

	"github.com/pairedns/pairedns/cmd/pairedns/internal/escape"
	"github.com/pairedns/pairedns/internal/failure"
)

// The exit codes, beside zero.
const (
	CodeFailed      = 1
	CodeUsage       = 2
	CodeAttention   = 3
	CodeInterrupted = 4
)

// An Error is an error with its exit code.
type Error struct {
	Code int
	Err  error
}

func (e Error) Error() string { return e.Err.Error() }

// WithCode gives an error that exit code.
func WithCode(code int, err error) Error { return Error{code, err} }

// WithDefaultCode gives an error an exit code, unless it has one.
func WithDefaultCode(ctx context.Context, err error) error {
	switch _, has := errors.AsType[Error](err); {
	case err == nil, has:
		return err
	case ctx.Err() != nil:
		return WithCode(CodeInterrupted, fmt.Errorf("interrupted: %w", err))
	}
	return WithCode(CodeFailed, err)
}

// Usage marks an error in the flags or the environment.
func Usage(err error) error { return WithCode(CodeUsage, err) }

// Attention marks work that ran to its end, and left something for a person to look at.
// It returns nil for nil.
func Attention(err error) error {
	if err == nil {
		return nil
	}
	return WithCode(CodeAttention, err)
}

// Combine makes one of the errors that ask for attention, unless there is a worse one.
func Combine(errs ...error) error {
	var warnings []string
	for _, err := range errs {
		if marked, _ := errors.AsType[Error](err); marked.Code == CodeAttention {
			warnings = append(warnings, err.Error())
		} else if err != nil {
			return err
		}
	}
	if warnings == nil {
		return nil
	}
	return Attention(errors.New(strings.Join(warnings, "; ")))
}

// JoinInLine is errors.Join for one line of text.
func JoinInLine(errs ...error) (joined error) {
	for _, err := range errs {
		if joined == nil {
			joined = err
		} else if err != nil {
			joined = fmt.Errorf("%w; %w", joined, err)
		}
	}
	return joined
}

// NeedsManage says what wanted the Manage right, if err is for lack of a right.
func NeedsManage(what string, err error) error {
	if failure.LacksRight(err) {
		return fmt.Errorf("%s needs the Manage right: %w", what, err)
	}
	return err
}

var libraryPrefix = regexp.MustCompile(`(^| )(pairedns: )+`)

// OneLine is an error on one safe line, without the library's prefix, which is the command's too.
func OneLine(err error) string { return libraryPrefix.ReplaceAllString(escape.Error(err), "$1") }
