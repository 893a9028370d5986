package compat

import (
	"fmt"

	"google.golang.org/protobuf/reflect/protoreflect"
)

// Proto describes the services, messages and enums of a proto file.
func Proto(file protoreflect.FileDescriptor) Surface {
	s := Surface{}
	for i := range file.Services().Len() {
		service := file.Services().Get(i)
		for j := range service.Methods().Len() {
			m := service.Methods().Get(j)
			s.Add("service "+string(service.FullName()), "rpc "+string(m.Name()),
				fmt.Sprintf("(%s) returns (%s)", streamOf(m.IsStreamingClient(), m.Input()), streamOf(m.IsStreamingServer(), m.Output())))
		}
	}
	s.addProtoTypes(file.Messages(), file.Enums())
	return s
}

func streamOf(streams bool, message protoreflect.MessageDescriptor) string {
	if streams {
		return "stream " + string(message.FullName())
	}
	return string(message.FullName())
}

func (s Surface) addProtoTypes(messages protoreflect.MessageDescriptors, enums protoreflect.EnumDescriptors) {
	for i := range enums.Len() {
		enum := enums.Get(i)
		for j := range enum.Values().Len() {
			value := enum.Values().Get(j)
			s.Add("enum "+string(enum.FullName()), string(value.Name()), fmt.Sprint(value.Number()))
		}
	}
	for i := range messages.Len() {
		message := messages.Get(i)
		s.Add("messages", string(message.FullName()), "declared") // some have no fields
		for j := range message.Fields().Len() {
			field := message.Fields().Get(j)
			s.Add("message "+string(message.FullName()), "field "+string(field.Name()), describeField(field))
		}
		s.addProtoTypes(message.Messages(), message.Enums())
	}
}

func describeField(field protoreflect.FieldDescriptor) string {
	kind := field.Kind().String()
	if field.Message() != nil {
		kind = string(field.Message().FullName())
	} else if field.Enum() != nil {
		kind = string(field.Enum().FullName())
	}
	switch oneof := field.ContainingOneof(); {
	case field.Cardinality() == protoreflect.Repeated:
		kind = "repeated " + kind
	case field.HasOptionalKeyword():
		kind = "optional " + kind
	case oneof != nil:
		kind = fmt.Sprintf("%s in oneof %s", kind, oneof.Name())
	}
	return fmt.Sprintf("%s = %d, %s in JSON", kind, field.Number(), field.JSONName())
}
