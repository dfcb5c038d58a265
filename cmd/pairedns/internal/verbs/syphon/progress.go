package syphon

import (
	"context"
	"fmt"
	"os"
	"sync"
	"time"

	"github.com/schollz/progressbar/v3"
	"golang.org/x/term"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/cmd/pairedns/internal/pair"
	"github.com/pairedns/pairedns/internal/failure"
)

const (
	// redraw is often enough for the bar to look smooth.
	redraw = 100 * time.Millisecond
	// unknown is the total that makes the bar a spinner.
	unknown = -1
)

// A progress is where the syphon's log goes and, if that is a terminal, the bar of a drain.
type progress struct {
	out *os.File

	mu  sync.Mutex
	bar *progressbar.ProgressBar // nil while none is shown
	// total is how much was parked at the start.
	total int64
}

// Write puts a log line in the bar's place. The next redraw brings the bar back below it.
func (p *progress) Write(line []byte) (int, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.bar != nil {
		_ = p.bar.Clear() // a broken terminal fails the write too
	}
	return p.out.Write(line)
}

func (p *progress) terminal() bool {
	return term.IsTerminal(int(p.out.Fd())) && os.Getenv("TERM") != "dumb"
}

// follow draws the bar until stop is called.
func (p *progress) follow(sender *pairedns.Sender, start pair.Contents) (stop func()) {
	if p.total = start.Parked; start.Peeked || !start.Exists {
		p.total = unknown
	}
	if !p.terminal() || p.total == 0 {
		return func() {}
	}
	p.mu.Lock()
	p.bar = progressbar.NewOptions64(p.total,
		progressbar.OptionSetWriter(p.out), progressbar.OptionSetWidth(20), progressbar.OptionShowCount(),
		progressbar.OptionSetPredictTime(false),       // deliveries come in bursts, which make it wild
		progressbar.OptionSetSpinnerChangeInterval(0), // or it starts a goroutine that cannot be waited for
	)
	p.mu.Unlock()

	ctx, cancel := context.WithCancel(context.Background())
	var drawing sync.WaitGroup
	drawing.Go(func() {
		for ; ctx.Err() == nil; failure.Wait(ctx, redraw) {
			p.draw(sender.Status().Syphon)
		}
	})
	return func() {
		cancel()
		drawing.Wait()
		p.mu.Lock()
		defer p.mu.Unlock()
		_ = p.bar.Clear() // the report takes its place
		p.bar = nil
	}
}

func (p *progress) draw(status *pairedns.SyphonStatus) {
	p.mu.Lock()
	defer p.mu.Unlock()
	done, state := int64(status.Delivered+status.DeadLettered), "draining"
	switch {
	case status.Waiting:
		state = "waiting for another syphon"
	case status.Blocked != nil:
		state = "waiting"
	}
	// More may be parked meanwhile, and a bar that has once been full is never drawn again.
	if p.total != unknown && done >= p.total {
		p.total = done + 1
		p.bar.ChangeMax64(p.total)
	}
	p.bar.Describe(fmt.Sprintf("%-8s", state))
	_ = p.bar.Set64(done) // the drain does not depend on its picture
}
