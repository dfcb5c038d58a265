// Package alerts tests deploy/prometheus/alerts.yml. With the build tag deploy, it drives pairs through
// faults in virtual time, scrapes their metrics, and has promtool say which alerts fire.
package alerts
