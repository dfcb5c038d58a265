//go:build unix && !darwin

package main_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/pairedns/pairedns/internal/fakebus"
)

func TestACheckThatCouldNotReadTheSettingsSaysSoInItsLastLine(t *testing.T) {
	const unread = `settings could not be read.*run pairedns check once with the Manage right`
	w := newWorld(t)
	w.createLease()
	for _, queue := range []string{queue0, queue1} { // as if made by hand
		w.secondary.CreateQueue(queue, &fakebus.QueueOptions{DefaultTTL: time.Minute, MaxDeliveryCount: 1 << 30})
	}
	w.grant(secondaryVariable, fakebus.Send|fakebus.Listen)
	for flags, code := range map[string]int{
		"--role=sender --skip-provisioning --entity=orders": 0,
		"--role=syphon --skip-provisioning --entity=orders": 0,
		"--skip-provisioning":                               0,
		"--role=sender":                                     3,
		"--skip-provisioning --entity=ordres":               1,
	} {
		assert.Regexp(t, unread, lastLine(w.runLine(code, "check "+flags).stderr.String()), flags)
	}
	assert.Contains(t, w.runLine(0, "check --skip-provisioning --json").stdout.String(), `"settingsUnread":true`)

	w.grant(secondaryVariable, fakebus.Manage)
	p := w.runLine(1, "check --role=sender --skip-provisioning --entity=orders")
	assert.Regexp(t, `failed +secondary +settings .*DefaultMessageTimeToLive`, p.stdout.String())
	assert.NotRegexp(t, unread, p.stderr.String())
}
