package compat

import (
	"encoding/json"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"google.golang.org/protobuf/reflect/protodesc"
	"google.golang.org/protobuf/reflect/protoregistry"
	"google.golang.org/protobuf/types/descriptorpb"

	"nlda/internal/dev/treetest"
	"nlda/internal/host/config"
	ftapb "nlda/proto"
)

var must = treetest.Must

// expect compares two surfaces, the first by way of its text. Some break must say want or, if that is empty, there must be none.
func expect(t *testing.T, released, current Surface, want string) {
	t.Helper()
	released, err := Parse(released.String())
	must(t, err)
	if got := strings.Join(Breaks(released, current), "\n"); !strings.Contains(got, want) || want == "" && got != "" {
		t.Errorf("the breaks are %q, want %q", got, want)
	}
}

func TestARecordWithoutFactsIsRefused(t *testing.T) {
	for _, text := range []string{"", "owner\n", "\tmember\tof nothing\n", "owner\n\tno description\n"} {
		if s, err := Parse(text); err == nil {
			t.Errorf("%q reads as %v", text, s)
		}
	}
}

func TestCommandBreaks(t *testing.T) {
	tree := func(flags func(root, put *cobra.Command)) Surface {
		root, put := &cobra.Command{Use: "fta"}, &cobra.Command{Use: "put"}
		root.AddCommand(put)
		flags(root, put)
		return Commands(root)
	}
	nodes := func(_, put *cobra.Command) { put.Flags().IntP("nodes", "n", 1, "") }
	for want, flags := range map[string]func(root, put *cobra.Command){
		"": func(root, put *cobra.Command) {
			root.PersistentFlags().IntP("nodes", "n", 1, "other words")
			put.Flags().Bool("new", false, "")
		},
		"fta put was removed":               func(root, put *cobra.Command) { root.RemoveCommand(put) },
		"fta put: flag --nodes was removed": func(_, _ *cobra.Command) {},
		"flag -n was removed":               func(_, put *cobra.Command) { put.Flags().Int("nodes", 1, "") },
		`to int, by default "2"`:            func(_, put *cobra.Command) { put.Flags().IntP("nodes", "n", 2, "") },
		`to string, by default "1"`:         func(_, put *cobra.Command) { put.Flags().StringP("nodes", "n", "1", "") },
		"required flags has changed": func(root, put *cobra.Command) {
			nodes(root, put)
			must(t, put.MarkFlagRequired("nodes"))
		},
	} {
		expect(t, tree(nodes), tree(flags), want)
	}
}

func TestProtoBreaks(t *testing.T) {
	type file = *descriptorpb.FileDescriptorProto
	summary := func(f file) *descriptorpb.DescriptorProto {
		return f.MessageType[slices.IndexFunc(f.MessageType, func(m *descriptorpb.DescriptorProto) bool { return m.GetName() == "Summary" })]
	}
	for want, change := range map[string]func(file){
		"": func(f file) {
			summary(f).Field = append(summary(f).Field, &descriptorpb.FieldDescriptorProto{Name: new("more"), Number: new(int32(99)), Type: summary(f).Field[0].Type})
		},
		"Summary: field files was removed": func(f file) { summary(f).Field = summary(f).Field[1:] },
		"to int64 = 99":                    func(f file) { summary(f).Field[0].Number = new(int32(99)) },
		"to string = 1":                    func(f file) { summary(f).Field[0].Type = descriptorpb.FieldDescriptorProto_TYPE_STRING.Enum() },
		"rpc Login was removed":            func(f file) { f.Service[0].Method[0].Name = new("LogIn") },
		"to (stream ":                      func(f file) { f.Service[0].Method[0].ClientStreaming = new(true) },
	} {
		changed := protodesc.ToFileDescriptorProto(ftapb.File_fta_proto)
		change(changed)
		current, err := protodesc.NewFile(changed, protoregistry.GlobalFiles)
		must(t, err)
		expect(t, Proto(ftapb.File_fta_proto), Proto(current), want)
	}
}

// structOf makes a struct of fields that are given as a tag and a value by turns.
func structOf(fields ...any) any {
	var all []reflect.StructField
	for field := range slices.Chunk(fields, 2) {
		all = append(all, reflect.StructField{Name: strings.Repeat("F", len(all)+1), Tag: reflect.StructTag(field[0].(string)), Type: reflect.TypeOf(field[1])})
	}
	return reflect.New(reflect.StructOf(all)).Elem().Interface()
}

func outputOf(value any) Surface {
	s := Surface{}
	s.AddJSON("ls", "", reflect.SliceOf(reflect.TypeOf(value)))
	return s
}

func TestJSONBreaks(t *testing.T) {
	const size, note = `json:"size"`, `json:"note,omitempty"`
	released := outputOf(structOf(size, int64(0), note, ""))
	for want, current := range map[string]any{
		"":                                    structOf(`json:"note"`, "", size, 0, `json:"more"`, true),
		"ls: [].size was removed":             structOf(`json:"bytes"`, 0, note, ""),
		"[].note (optional) was removed":      structOf(size, 0),
		"[].size has become [].size (option":  structOf(`json:"size,omitzero"`, 0, note, ""),
		"changed from number, whole to strin": structOf(`json:"size,string"`, 0, note, ""),
		"from number, whole to number":        structOf(size, 0.5, note, ""),
	} {
		expect(t, released, outputOf(current), want)
	}
	for text, want := range map[string]string{
		`[{"size":1,"more":2}]`: "", `[{"size":1},{}]`: "[].size is absent, and was number, whole", `{}`: ". is object, and was array",
		`[{"size":1,"note":1}]`: "[].note is number, and was string",
	} {
		var value any
		must(t, json.Unmarshal([]byte(text), &value))
		if got := strings.Join(released.Misfits("ls", value), "\n"); got != want {
			t.Errorf("%s has the misfits %q, want %q", text, got, want)
		}
	}
}

func TestConfigBreaks(t *testing.T) {
	file := func(serve ...any) Surface {
		return Config("fta.toml", reflect.TypeOf(structOf(`toml:"serve"`, structOf(serve...))))
	}
	released := file(`toml:"bwlimit"`, config.Size(0))
	expect(t, released, file(`toml:"bwlimit"`, new(config.Size), `toml:"more"`, ""), "")
	expect(t, released, file(`toml:"rate"`, config.Size(0)), "fta.toml: .serve.bwlimit was removed")
	expect(t, released, file(`toml:"bwlimit"`, int64(0)), "changed from SIZE to number")
}

func TestMetricBreaks(t *testing.T) {
	scrape := func(text string) Surface {
		s, err := Metrics(text+"\n", "fta_", "host")
		must(t, err)
		return s
	}
	const gauge = "# TYPE fta_disks gauge\n"
	released := scrape(gauge + `fta_disks{host="a",state="up"} 1` + "\ngo_threads 1")
	for want, current := range map[string]string{
		"":                                  gauge + `fta_disks{host="b",state="up",more="x"} 2` + "\nfta_more 1",
		"fta_disks was removed":             `fta_drives{host="a",state="up"} 1`,
		"type has changed from gauge to co": "# TYPE fta_disks counter\n" + `fta_disks{host="a",state="up"} 1`,
		"label host was removed":            gauge + `fta_disks{state="up"} 1`,
		"label state=up was removed":        gauge + `fta_disks{host="a",state="in"} 1`,
	} {
		expect(t, released, scrape(current), want)
	}
}
