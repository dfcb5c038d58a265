// Package templates holds the Terraform module and the Bicep template to the queues that pairedns
// itself provisions. Its tests need OpenTofu, Bicep and the build tag deploy: see .ci/deploy.
package templates
