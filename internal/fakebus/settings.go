package fakebus

import (
	"cmp"
	"fmt"
	"regexp"
	"strconv"
	"time"
)

const (
	maxTimeSpan     = "P10675199DT2H48M5.4775807S"
	basicMaxTTL     = 14 * 24 * time.Hour
	maxLockDuration = 5 * time.Minute
	minAutoDelete   = 5 * time.Minute
)

// A description maps the elements of an entity's XML description to their
// content, which is kept as written so that it reads back the same.
type description map[string]string

// settings are a description and the parts of it that the broker acts on.
type settings struct {
	description description
	misplaced   string // elements that were out of order: they read back, and have no effect

	status             string
	requiresSession    bool
	partitioned        bool
	duplicateDetection bool
	deadLetterExpired  bool
	duplicateWindow    time.Duration
	lockDuration       time.Duration
	defaultTTL         time.Duration
	maxSize            int64
	maxDeliveryCount   int64
	maxMessageSize     int
	autoDelete         time.Duration // zero on Basic

	forwardTo, forwardDeadLettersTo string // entity keys
	firstRule                       *rule  // what a subscription is created with
}

func (s *settings) canSend() bool    { return s.status != "Disabled" && s.status != "SendDisabled" }
func (s *settings) canReceive() bool { return s.status != "Disabled" && s.status != "ReceiveDisabled" }

// defaults returns the description of an entity created with no properties.
func (ns *Namespace) defaults(kind entityKind) description {
	d := description{"DefaultMessageTimeToLive": maxTimeSpan, "EnableBatchedOperations": "true", "Status": "Active"}
	if ns.options.Tier == Basic {
		d["DefaultMessageTimeToLive"] = "P14D"
	} else {
		d["AutoDeleteOnIdle"] = maxTimeSpan
	}
	if kind != topicEntity {
		d["LockDuration"], d["MaxDeliveryCount"] = "PT1M", "10"
		d["RequiresSession"], d["DeadLetteringOnMessageExpiration"] = "false", "false"
	}
	if kind != subscriptionEntity {
		d["MaxSizeInMegabytes"], d["EnablePartitioning"] = "1024", "false"
		d["RequiresDuplicateDetection"], d["DuplicateDetectionHistoryTimeWindow"] = "false", "PT10M"
		d["MaxMessageSizeInKilobytes"] = strconv.Itoa(ns.defaultKilobytes())
	}
	return d
}

func (ns *Namespace) defaultKilobytes() int { return (ns.options.MaxMessageSize + 1023) >> 10 }

// settingsFrom is not bound by the tier or by the service's ranges: a test may
// want a queue that is full at a kilobyte.
func (ns *Namespace) settingsFrom(kind entityKind, o *QueueOptions) settings {
	o = cmp.Or(o, &QueueOptions{})
	d := ns.defaults(kind)
	set := func(given bool, name, value string) {
		if _, applies := d[name]; applies && given {
			d[name] = value
		}
	}
	set(o.RequiresSession, "RequiresSession", "true")
	set(o.Partitioned, "EnablePartitioning", "true")
	set(o.DuplicateDetection, "RequiresDuplicateDetection", "true")
	set(o.LockDuration > 0, "LockDuration", formatDuration(o.LockDuration))
	set(o.DefaultTTL > 0, "DefaultMessageTimeToLive", formatDuration(o.DefaultTTL))
	set(o.MaxDeliveryCount > 0, "MaxDeliveryCount", strconv.Itoa(o.MaxDeliveryCount))
	set(o.MaxSizeBytes > 0, "MaxSizeInMegabytes", strconv.FormatInt((o.MaxSizeBytes-1)>>20+1, 10))
	set(o.MaxMessageSize > 0, "MaxMessageSizeInKilobytes", strconv.Itoa(o.MaxMessageSize>>10))
	set(o.DeadLetterExpired, "DeadLetteringOnMessageExpiration", "true")
	set(o.AutoDeleteOnIdle > 0, "AutoDeleteOnIdle", formatDuration(o.AutoDeleteOnIdle))
	set(o.Status != "", "Status", string(o.Status))
	for name, target := range map[string]string{"ForwardTo": o.ForwardTo, "ForwardDeadLetteredMessagesTo": o.ForwardDeadLettersTo} {
		if target != "" {
			d[name] = ns.urlOf(target)
		}
	}

	s, _ := ns.parseSettings(d) // every value above is well formed
	s.firstRule = sqlRule(o.Filter)
	if o.MaxSizeBytes > 0 {
		s.maxSize = o.MaxSizeBytes
	}
	return s
}

func (ns *Namespace) parseSettings(d description) (settings, *failure) {
	var f *failure
	positive := func(name string, parse func(string) int64) int64 {
		text, given := d[name]
		n := parse(text)
		if given && n <= 0 {
			f = fail(condArgument, "The value %q is not valid for %s.", text, name)
		}
		return n
	}
	duration := func(name string) time.Duration {
		return time.Duration(positive(name, func(s string) int64 { return int64(parseDuration(s)) }))
	}
	number := func(name string) int64 {
		return positive(name, func(s string) int64 {
			n, _ := strconv.ParseInt(s, 10, 32) // zero if malformed, the limit if too large
			return n
		})
	}
	if _, applies := d["EnablePartitioning"]; applies && ns.options.Partitioned {
		d["EnablePartitioning"] = "true"
	}
	s := settings{
		description:        d,
		status:             d["Status"],
		requiresSession:    d["RequiresSession"] == "true",
		partitioned:        d["EnablePartitioning"] == "true",
		duplicateDetection: d["RequiresDuplicateDetection"] == "true",
		deadLetterExpired:  d["DeadLetteringOnMessageExpiration"] == "true",
		duplicateWindow:    duration("DuplicateDetectionHistoryTimeWindow"),
		lockDuration:       duration("LockDuration"),
		defaultTTL:         duration("DefaultMessageTimeToLive"),
		maxSize:            number("MaxSizeInMegabytes") << 20,
		maxDeliveryCount:   number("MaxDeliveryCount"),
		maxMessageSize:     ns.options.MaxMessageSize,
		autoDelete:         duration("AutoDeleteOnIdle"),

		forwardTo:            forwardKey(d["ForwardTo"]),
		forwardDeadLettersTo: forwardKey(d["ForwardDeadLetteredMessagesTo"]),
		firstRule:            sqlRule(""),
	}
	if content := d["DefaultRuleDescription"]; content != "" && f == nil {
		delete(d, "DefaultRuleDescription") // it reads back as a rule
		s.firstRule, f = parseRule(content)
	}
	if kb := int(number("MaxMessageSizeInKilobytes")); ns.options.Tier == Premium && kb > 0 && kb != ns.defaultKilobytes() {
		s.maxMessageSize = kb << 10
	}
	return s, f
}

// checkSettings applies the rules of the admin API.
func (ns *Namespace) checkSettings(kind entityKind, s settings) *failure {
	premium, kilobytes := ns.options.Tier == Premium, s.description["MaxMessageSizeInKilobytes"]
	ownSize := kilobytes != "" && kilobytes != strconv.Itoa(ns.defaultKilobytes())
	switch {
	case s.lockDuration > maxLockDuration:
		return fail(condOutOfRange, "LockDuration cannot exceed %v.", maxLockDuration)
	case s.autoDelete != 0 && s.autoDelete < minAutoDelete:
		return fail(condOutOfRange, "AutoDeleteOnIdle cannot be under %v.", minAutoDelete)
	case ownSize && (!premium || s.maxMessageSize < premiumMessageSize || s.maxMessageSize > largestMessageSize):
		return fail(condOutOfRange, "MaxMessageSizeInKilobytes can be set only in the 'Premium' tier, from %d to %d.",
			premiumMessageSize>>10, largestMessageSize>>10)
	case premium && s.partitioned && !ns.options.Partitioned:
		return fail(condArgument, "In the 'Premium' tier, only a partitioned namespace has partitioned entities.")
	case s.requiresSession && s.forwardTo != "":
		return fail(condArgument, "An entity that requires sessions cannot forward its messages.")
	case ns.options.Tier == Basic:
		return checkBasic(kind, s)
	default:
		return ns.checkForwarding(s.description)
	}
}

func checkBasic(kind entityKind, s settings) *failure {
	var refused string
	switch {
	case kind != queueEntity:
		refused = "A topic"
	case s.description["AutoDeleteOnIdle"] != "":
		refused = "AutoDeleteOnIdle"
	case s.defaultTTL > basicMaxTTL:
		refused = "A DefaultMessageTimeToLive over 14 days"
	case s.requiresSession:
		refused = "RequiresSession"
	case s.duplicateDetection:
		refused = "RequiresDuplicateDetection"
	case s.forwardTo != "" || s.forwardDeadLettersTo != "":
		refused = "Forwarding"
	default:
		return nil
	}
	return fail(condArgument, "%s is not allowed in a namespace of the 'Basic' tier.", refused)
}

var isoDuration = regexp.MustCompile(`^P(?:(\d+)D)?(?:T(?:(\d+)H)?(?:(\d+)M)?(?:(\d+(?:\.\d+)?)S)?)?$`)

// parseDuration reads an ISO 8601 duration. It returns zero for a malformed one.
func parseDuration(s string) time.Duration {
	match := isoDuration.FindStringSubmatch(s)
	if match == nil {
		return 0
	}
	var total float64
	for i, unit := range [...]time.Duration{24 * time.Hour, time.Hour, time.Minute, time.Second} {
		n, _ := strconv.ParseFloat(match[i+1], 64) // zero if absent
		total += n * float64(unit)
	}
	if total >= float64(forever) {
		return forever
	}
	return time.Duration(total + 0.5)
}

func formatDuration(d time.Duration) string {
	if d%time.Minute == 0 {
		return fmt.Sprintf("PT%dM", d/time.Minute)
	}
	return "PT" + strconv.FormatFloat(d.Seconds(), 'f', -1, 64) + "S"
}
