// Package fleet tests many processes together on Standard's credits, with random arrivals and a
// consumer. Whatever disturbs them, they must come back by themselves.
package fleet
