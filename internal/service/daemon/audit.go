package daemon

import (
	"cmp"
	"context"
	"log/slog"
	"os"
	"path"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"
	"unicode/utf8"

	"github.com/prometheus/client_golang/prometheus"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	"nlda/internal/base/fault"
)

const (
	// A call that runs for longer than slowCall gets an extra audit line then, in case the daemon dies before the call ends.
	slowCall = 5 * time.Second
	// An audit line has at most maxAudited items of each list, and maxAuditedText bytes of each string.
	maxAudited, maxAuditedText = 20, 4096
)

// routineCalls get a line only if they fail or are slow. A mount makes thousands of them a second, and the line of OpenPath says who has
// opened what.
var routineCalls = []string{"Trail", "ReadRange", "PieceAt", "Space"}

// auditFile is the path of the audit log, or empty for standard error. The file is opened for each line, so that the log can be
// rotated by renaming it.
type auditFile string

func openAudit(path string) (*slog.Logger, error) {
	if _, err := auditFile(path).append(nil); err != nil {
		return nil, fault.Errorf(fault.Invalid, "the audit log: %w", err)
	}
	return slog.New(slog.NewJSONHandler(auditFile(path), nil)), nil
}

func (path auditFile) append(line []byte) (int, error) {
	if path == "" {
		return os.Stderr.Write(line)
	}
	f, err := os.OpenFile(string(path), os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o600)
	if err != nil {
		return 0, err
	}
	n, err := f.Write(line)
	closeErr := f.Close()
	return n, cmp.Or(err, closeErr)
}

// Write falls back on standard error, so that a full disk loses no line.
func (path auditFile) Write(line []byte) (int, error) {
	if n, err := path.append(line); err == nil {
		return n, nil
	}
	return os.Stderr.Write(line)
}

// auditLine is the audit log's line for one request.
type auditLine struct {
	log    *slog.Logger
	in     *session
	method string
	began  time.Time
	slow   *time.Timer
	count  *prometheus.CounterVec

	mu    sync.Mutex
	attrs []slog.Attr
}

func (s *server) beginAudit(ctx context.Context, method string) *auditLine {
	r := &auditLine{log: s.audit, in: sessionOf(ctx), method: path.Base(method), began: time.Now(), count: s.requests}
	r.slow = time.AfterFunc(slowCall, func() { r.write(slog.String("result", "Running")) })
	return r
}

// note adds the fields of a request or a summary.
func (r *auditLine) note(name string, m proto.Message) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.attrs = append(r.attrs, slog.Attr{Key: name, Value: describe(m.ProtoReflect())})
}

func (r *auditLine) end(err error) {
	wasQuick := r.slow.Stop()
	result := status.Convert(err)
	r.count.WithLabelValues(r.method, result.Code().String()).Inc()
	if err == nil && wasQuick && slices.Contains(routineCalls, r.method) {
		return
	}
	attrs := []slog.Attr{slog.String("result", result.Code().String())}
	if err != nil {
		attrs = append(attrs, slog.String("error", result.Message()))
	}
	r.write(attrs...)
}

func (r *auditLine) write(outcome ...slog.Attr) {
	attrs := []slog.Attr{slog.String("call", r.method), slog.String("from", r.in.from)}
	r.in.mu.Lock()
	if proven, c := r.in.peerUser, r.in.caller; proven != nil {
		attrs = append(attrs, slog.Uint64("uid", uint64(c.UID)))
		if proven.UID != c.UID {
			attrs = append(attrs, slog.Uint64("by_uid", uint64(proven.UID)))
		}
	}
	r.in.mu.Unlock()
	r.mu.Lock()
	attrs = append(append(attrs, r.attrs...), slog.Float64("seconds", time.Since(r.began).Round(time.Millisecond).Seconds()))
	r.mu.Unlock()
	r.log.LogAttrs(context.Background(), slog.LevelInfo, "audit", append(attrs, outcome...)...)
}

func describe(m protoreflect.Message) slog.Value {
	var attrs []slog.Attr
	fields := m.Descriptor().Fields()
	for i := range fields.Len() {
		field := fields.Get(i)
		name, value := string(field.Name()), m.Get(field)
		switch {
		case !m.Has(field) || name == "credential" || name == "data" || name == "command" || name == "ticket" || name == "page" ||
			field.IsList() && field.Message() != nil:
		case field.IsList():
			var some []string
			for j := range min(value.List().Len(), maxAudited) {
				some = append(some, text(field, value.List().Get(j)))
			}
			attrs = append(attrs, slog.Any(name, some))
			if len(some) < value.List().Len() {
				attrs = append(attrs, slog.Int(name+"_count", value.List().Len()))
			}
		case field.Message() != nil:
			if inner := describe(value.Message()); len(inner.Group()) > 0 {
				attrs = append(attrs, slog.Attr{Key: name, Value: inner})
			} else {
				attrs = append(attrs, slog.Bool(name, true))
			}
		case field.Kind() == protoreflect.BytesKind || field.Kind() == protoreflect.StringKind:
			attrs = append(attrs, slog.String(name, text(field, value)))
		default:
			attrs = append(attrs, slog.Any(name, value.Interface()))
		}
	}
	return slog.GroupValue(attrs...)
}

// text returns a value as a string of limited length. It escapes a name that is not UTF-8, which JSON could not hold.
func text(field protoreflect.FieldDescriptor, value protoreflect.Value) string {
	s := value.String()
	if field.Kind() == protoreflect.BytesKind {
		s = string(value.Bytes())
	}
	s = s[:min(len(s), maxAuditedText)]
	if !utf8.ValidString(s) {
		s = strings.Trim(strconv.Quote(s), `"`)
	}
	return s
}
