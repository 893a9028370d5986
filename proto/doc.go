// Package ftapb is the gRPC API of `fta serve`, generated from fta.proto by `make generate`.
package ftapb
