package compat

import (
	"slices"
	"strings"

	"github.com/prometheus/common/expfmt"
	"github.com/prometheus/common/model"
)

// Metrics describes the metrics of a scrape whose names start with prefix: their types, their labels and the labels'
// values. It leaves out the values of the labels named in open, since those depend on the site.
func Metrics(scrape, prefix string, open ...string) (Surface, error) {
	parser := expfmt.NewTextParser(model.UTF8Validation)
	families, err := parser.TextToMetricFamilies(strings.NewReader(scrape))
	s := Surface{}
	for name, family := range families {
		if !strings.HasPrefix(name, prefix) {
			continue
		}
		s.Add(name, "type", strings.ToLower(family.GetType().String()))
		for _, series := range family.GetMetric() {
			for _, label := range series.GetLabel() {
				s.Add(name, "label "+label.GetName(), "present")
				if !slices.Contains(open, label.GetName()) {
					s.Add(name, "label "+label.GetName()+"="+label.GetValue(), "present")
				}
			}
		}
	}
	return s, err
}
