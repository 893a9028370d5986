// Package layers has the test that keeps the module's packages in layers, where no package imports one from a higher layer.
// The table of layers is in layers_test.go.
package layers
