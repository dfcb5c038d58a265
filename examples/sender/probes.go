package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"log"
	"net"
	"net/http"
	"time"

	"github.com/pairedns/pairedns"
)

// probes answers an orchestrator such as Kubernetes.
//
// An outage must fail neither probe. Every replica sees it at once, so failing readiness would take the
// whole service down while its sends still succeed, and failing liveness would restart it in a loop
// that mends nothing. For the same reason neither probe calls Check or looks at an entity's state.
// Those are for alerts, which reach a person.
func probes(primary *pairedns.Factory, pair *pairedns.Sender) http.Handler {
	routes := http.NewServeMux()

	// A faulted factory never sends again, so only a restart helps. An outage is never a fault.
	routes.HandleFunc("GET /livez", func(w http.ResponseWriter, _ *http.Request) {
		answer(w, !errors.Is(primary.Err(), pairedns.ErrFaulted))
	})

	// The service is ready from pairing, which does not wait for the primary, until it closes.
	routes.HandleFunc("GET /readyz", func(w http.ResponseWriter, _ *http.Request) {
		answer(w, primary.Err() == nil)
	})

	// This is for people. It names hosts and entities, so keep it off the public network.
	routes.HandleFunc("GET /status", func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		_ = json.NewEncoder(w).Encode(pair.Status()) // it fails only if the client has gone
	})
	return routes
}

func answer(w http.ResponseWriter, ok bool) {
	if !ok {
		http.Error(w, "the pair has ended", http.StatusServiceUnavailable)
		return
	}
	fmt.Fprintln(w, "ok")
}

func serve(address string, handler http.Handler) (stop func(), err error) {
	listener, err := net.Listen("tcp", address)
	if err != nil {
		return nil, fmt.Errorf("-listen: %w", err)
	}
	server := &http.Server{Handler: handler, ReadTimeout: 10 * time.Second}
	go func() {
		if err := server.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
			log.Print("serving the probes: ", err)
		}
	}()
	return func() { _ = server.Close() }, nil
}
