// Package receiving tests a Receiver of an entity and its standby.
package receiving
