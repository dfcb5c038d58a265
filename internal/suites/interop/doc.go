// Package interop checks the backlog format against Microsoft's JavaScript SDK, which shares no
// code with this module. Its tests need Node and the build tag interop: see docs/contributing/tests.md.
package interop
