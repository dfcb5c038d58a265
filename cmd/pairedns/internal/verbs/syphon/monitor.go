package syphon

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	exporter "go.opentelemetry.io/otel/exporters/prometheus"
	sdkmetric "go.opentelemetry.io/otel/sdk/metric"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/cmd/pairedns/internal/exit"
)

// A monitor serves /healthz and /metrics.
type monitor struct {
	provider *sdkmetric.MeterProvider
	server   *http.Server
	serving  sync.WaitGroup
}

// startMonitor calls fail if the server ends before it is stopped.
func startMonitor(address string, health *health, log *slog.Logger, fail context.CancelCauseFunc) (*monitor, error) {
	registry := prometheus.NewRegistry()
	reader, err := exporter.New(exporter.WithRegisterer(registry), exporter.WithoutScopeInfo(), exporter.WithoutTargetInfo())
	if err = errors.Join(err,
		registry.Register(collectors.NewGoCollector()),
		registry.Register(collectors.NewProcessCollector(collectors.ProcessCollectorOpts{})),
	); err != nil {
		return nil, fmt.Errorf("setting up metrics: %w", err)
	}
	listener, err := net.Listen("tcp", address)
	if err != nil {
		return nil, fmt.Errorf("--listen: %w", err)
	}

	routes := http.NewServeMux()
	routes.Handle("GET /healthz", health)
	routes.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{}))
	m := &monitor{
		provider: sdkmetric.NewMeterProvider(sdkmetric.WithReader(reader)),
		server: &http.Server{
			Handler: routes, ErrorLog: slog.NewLogLogger(log.Handler(), slog.LevelWarn),
			// These only shed dead clients: a scrape is given 10 s by default, and comes once a minute.
			ReadTimeout: 10 * time.Second, WriteTimeout: 30 * time.Second, IdleTimeout: 2 * time.Minute,
		},
	}
	m.serving.Go(func() {
		if err := m.server.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
			fail(fmt.Errorf("serving /healthz and /metrics: %w", err))
		}
	})
	log.Info("serving /healthz and /metrics", "address", listener.Addr().String())
	return m, nil
}

func (m *monitor) stop() {
	_ = m.server.Close() // nothing is lost with a scrape
	m.serving.Wait()
}

// health answers 200 only while nothing keeps a parked message from moving. A syphon that waits
// for another's lease is healthy, and says so.
type health struct {
	sender atomic.Pointer[pairedns.Sender] // nil until paired
}

func (h *health) ServeHTTP(w http.ResponseWriter, _ *http.Request) {
	status := &pairedns.SyphonStatus{Blocked: errors.New("the syphon is starting")}
	if sender := h.sender.Load(); sender != nil {
		status = sender.Status().Syphon
	}
	switch {
	case status.Blocked != nil:
		http.Error(w, exit.OneLine(status.Blocked), http.StatusServiceUnavailable)
	case status.Waiting:
		fmt.Fprintln(w, "ok\nwaiting: another syphon holds the lease")
	default:
		fmt.Fprintln(w, "ok")
	}
}
