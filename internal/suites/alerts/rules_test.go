package alerts

import (
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

const (
	root      = "../../../"
	rulesFile = root + "deploy/prometheus/alerts.yml"
)

// shippedAlerts returns each alert's text, by its name without the prefix.
func shippedAlerts(t *testing.T) map[string]string {
	file, err := os.ReadFile(rulesFile)
	require.NoError(t, err)
	alerts := map[string]string{}
	for _, rule := range strings.Split(string(file), "- alert: ")[1:] {
		name, text, _ := strings.Cut(rule, "\n")
		alerts[strings.TrimPrefix(name, "Pairedns")] = text
	}
	require.NotEmpty(t, alerts)
	return alerts
}

func TestEveryAlertHasASeverityAndARunbookThatExists(t *testing.T) {
	runbook := regexp.MustCompile(`runbook_url: \S+/(docs/\S+)#(\S+)`)
	for name, text := range shippedAlerts(t) {
		require.Regexp(t, `severity: (critical|warning)`, text, name)
		link := runbook.FindStringSubmatch(text)
		require.NotNil(t, link, name)
		page, err := os.ReadFile(root + link[1])
		require.NoError(t, err, name)
		headings := strings.ReplaceAll(strings.ToLower(string(page)), " ", "-")
		require.True(t, strings.Contains(headings, "#-"+link[2]+"\n"), "%s: %s has no heading %s", name, link[1], link[2])
	}
}
