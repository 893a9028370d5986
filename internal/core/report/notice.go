package report

// Notice is Warn for something about a path that a call may meet again and again. It gives each message once for each path. So that
// memory stays bounded and WarnOnce keeps half of its room, it gives at most 50 of them, and then overflow, once.
func (t *Tally) Notice(path string, err, overflow error) {
	const most = 50
	key := path + "\x00" + err.Error()
	t.mu.Lock()
	given, full := t.warned[key], len(t.warned) >= most
	if !full {
		t.warned[key] = true
	}
	t.mu.Unlock()
	switch {
	case given:
	case full:
		t.WarnOnce(overflow)
	default:
		t.Warn(path, err)
	}
}
