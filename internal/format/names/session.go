package names

import "strings"

// SessionKey is the form in which session IDs and partition keys are compared. The service ignores
// a session ID's case, and may hand one back in another. Going by way of upper case joins the
// letters that have two lower cases, such as the Greek sigma.
func SessionKey(id string) string { return strings.ToLower(strings.ToUpper(id)) }
