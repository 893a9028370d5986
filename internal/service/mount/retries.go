package mount

import (
	"sync"
	"time"
)

// retries keeps a file that was opened in vain, because the kernel had asked for an older version. The kernel then looks the name up
// and opens it again, but only once. Both are answered from the kept file, so that a second overwrite cannot make the open fail.
type retries struct {
	mu       sync.Mutex
	byThread map[uint32]*opened
}

func (r *retries) keep(thread uint32, o *opened) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.byThread == nil {
		r.byThread = map[uint32]*opened{}
	}
	r.close(thread)
	r.byThread[thread] = o
	time.AfterFunc(validity, func() {
		r.mu.Lock()
		defer r.mu.Unlock()
		if r.byThread[thread] == o {
			r.close(thread)
		}
	})
}

func (r *retries) close(thread uint32) {
	if o := r.byThread[thread]; o != nil {
		_ = o.file.Close() // it has not been used
		delete(r.byThread, thread)
	}
}

func (r *retries) peek(thread uint32, name string) *opened {
	r.mu.Lock()
	defer r.mu.Unlock()
	if o := r.byThread[thread]; o != nil && o.name == name {
		return o
	}
	return nil
}

func (r *retries) take(thread uint32, name string) *opened {
	r.mu.Lock()
	defer r.mu.Unlock()
	if o := r.byThread[thread]; o != nil && o.name == name {
		delete(r.byThread, thread)
		return o
	}
	return nil
}
