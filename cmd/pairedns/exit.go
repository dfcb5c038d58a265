package main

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
	exitFailed      = 1
	exitUsage       = 2
	exitAttention   = 3
	exitInterrupted = 4
)

// An exitError is an error with its exit code.
type exitError struct {
	code int
	err  error
}

func (e exitError) Error() string { return e.err.Error() }

// withCode gives an error that exit code.
func withCode(code int, err error) exitError { return exitError{code, err} }

// coded gives an error an exit code, unless it has one.
func coded(ctx context.Context, err error) error {
	switch _, has := errors.AsType[exitError](err); {
	case err == nil, has:
		return err
	case ctx.Err() != nil:
		return withCode(exitInterrupted, fmt.Errorf("interrupted: %w", err))
	}
	return withCode(exitFailed, err)
}

// usage marks an error in the flags or the environment.
func usage(err error) error { return withCode(exitUsage, err) }

// attention marks work that ran to its end, and left something for a person to look at.
// It returns nil for nil.
func attention(err error) error {
	if err == nil {
		return nil
	}
	return withCode(exitAttention, err)
}

// gather makes one of the errors that ask for attention, unless there is a worse one.
func gather(errs ...error) error {
	var warnings []string
	for _, err := range errs {
		if marked, _ := errors.AsType[exitError](err); marked.code == exitAttention {
			warnings = append(warnings, err.Error())
		} else if err != nil {
			return err
		}
	}
	if warnings == nil {
		return nil
	}
	return attention(errors.New(strings.Join(warnings, "; ")))
}

// joinInLine is errors.Join for one line of text.
func joinInLine(errs ...error) (joined error) {
	for _, err := range errs {
		if joined == nil {
			joined = err
		} else if err != nil {
			joined = fmt.Errorf("%w; %w", joined, err)
		}
	}
	return joined
}

// needsManage says what wanted the Manage right, if err is for lack of a right.
func needsManage(what string, err error) error {
	if failure.LacksRight(err) {
		return fmt.Errorf("%s needs the Manage right: %w", what, err)
	}
	return err
}

var libraryPrefix = regexp.MustCompile(`(^| )(pairedns: )+`)

// sentence is an error on one safe line, without the library's prefix, which is the command's too.
func sentence(err error) string { return libraryPrefix.ReplaceAllString(escape.Error(err), "$1") }
