package main

// failure carries an error from check to catch.
type failure struct{ error }

func check(err error) {
	if err != nil {
		panic(failure{err})
	}
}

// catch must be deferred. It sets err to the error that check was given, if any.
func catch(err *error) {
	r := recover()
	if f, ok := r.(failure); ok {
		*err = f.error
	} else if r != nil {
		panic(r)
	}
}

func (w workspace) must(timed bool, args ...string) cost {
	c, err := w.step(timed, args...)
	check(err)
	return c
}
