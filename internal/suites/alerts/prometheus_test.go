//go:build deploy

package alerts

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/stretchr/testify/require"
)

// scrapeInterval is Prometheus's default, and the longest that the rules allow.
const scrapeInterval = time.Minute

// A scraper keeps what Prometheus would have of its targets.
type scraper struct {
	mu      sync.Mutex
	targets map[string]prometheus.Gatherer // by instance
	scrapes int
	series  map[string][]string // each has a value for every scrape, in promtool's notation
}

const (
	noSample = "_"
	stale    = "stale" // which Prometheus records when a series leaves its target, or the target goes
)

func (s *scraper) add(instance string, target prometheus.Gatherer) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.targets[instance] = target
}

func (s *scraper) remove(instance string) prometheus.Gatherer {
	s.mu.Lock()
	defer s.mu.Unlock()
	target := s.targets[instance]
	delete(s.targets, instance)
	return target
}

func (s *scraper) scrape(t testing.TB) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for instance, target := range s.targets {
		families, err := target.Gather()
		require.NoError(t, err)
		for _, family := range families {
			for _, m := range family.GetMetric() {
				labels := fmt.Sprintf(`job="shop",instance=%q`, instance)
				for _, label := range m.GetLabel() {
					labels += fmt.Sprintf(",%s=%q", label.GetName(), label.GetValue())
				}
				switch name := family.GetName(); {
				case m.Histogram != nil: // no rule reads the buckets
					s.record(name+"_count{"+labels+"}", float64(m.Histogram.GetSampleCount()))
				case m.Counter != nil:
					s.record(name+"{"+labels+"}", m.Counter.GetValue())
				default:
					s.record(name+"{"+labels+"}", m.Gauge.GetValue())
				}
			}
		}
	}
	s.scrapes++
	for name, values := range s.series {
		switch last := values[len(values)-1]; {
		case len(values) == s.scrapes:
		case last == stale, last == noSample:
			s.series[name] = append(values, noSample)
		default:
			s.series[name] = append(values, stale)
		}
	}
}

func (s *scraper) record(name string, value float64) {
	if s.series[name] == nil {
		s.series[name] = slices.Repeat([]string{noSample}, s.scrapes)
	}
	s.series[name] = append(s.series[name], fmt.Sprintf("%f", value))
}

// requireAlerts has promtool run the shipped rules over what was scraped.
func (s *scraper) requireAlerts(t *testing.T, want expected) {
	type object = map[string]any
	var input []object
	for name, values := range s.series {
		input = append(input, object{"series": name, "values": strings.Join(values, " ")})
	}
	end := fmt.Sprintf("%.0fs", (time.Duration(s.scrapes-1) * scrapeInterval).Seconds())
	firing := fmt.Sprintf(`ALERTS{alertstate="firing",alertname!~"Pairedns(%s)"}`, strings.Join(want.mayFire, "|"))
	starts := fmt.Sprintf("group by (alertname) (%s) unless on (alertname) %[1]s offset %s", firing, scrapeInterval)
	query := func(alerts string, names []string) object {
		samples := []object{}
		for _, name := range names {
			samples = append(samples, object{"labels": fmt.Sprintf(`{alertname="Pairedns%s"}`, name), "value": 1})
		}
		return object{"expr": "group by (alertname) (" + alerts + ")", "eval_time": end, "exp_samples": samples}
	}
	rules, err := filepath.Abs(rulesFile)
	require.NoError(t, err)
	test, err := json.Marshal(object{
		"rule_files": []string{rules}, "evaluation_interval": scrapeInterval.String(),
		"tests": []object{{"interval": scrapeInterval.String(), "input_series": input, "promql_expr_test": []object{
			query("last_over_time("+firing+"["+end+"])", slices.Concat(want.fireAndEnd, want.keepFiring)),
			query(firing, want.keepFiring),
			query(fmt.Sprintf("count_over_time((%s)[%s:%s]) > 1", starts, end, scrapeInterval), nil),
		}}},
	})
	require.NoError(t, err)
	file := filepath.Join(t.TempDir(), "test.yml")
	require.NoError(t, os.WriteFile(file, test, 0o600))
	output, err := exec.CommandContext(t.Context(), "promtool", "test", "rules", file).CombinedOutput()
	require.NoError(t, err, "%s", output)
}

// expected names alerts, without their prefix. Each fires once, and no other may fire at any time.
type expected struct {
	fireAndEnd []string
	keepFiring []string // to the end of the run
	mayFire    []string // as the automatic check's random time falls, for example
}
