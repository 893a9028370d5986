package mountcmd

import (
	"fmt"
	"io"
	"log/slog"
	"log/syslog"
	"os"

	"nlda/internal/base/fault"
	"nlda/internal/cli/app"
)

func (c *command) openLog() (*slog.Logger, error) {
	level := slog.LevelInfo
	if c.Quiet {
		level = slog.LevelWarn
	}
	var to io.Writer = os.Stderr
	if c.logFile != "" {
		file, err := os.OpenFile(c.logFile, os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o600)
		if err != nil {
			return nil, fault.Errorf(fault.Invalid, "the log: %w", err)
		}
		to = file
	} else if isBackground() {
		if system, err := syslog.New(syslog.LOG_DAEMON|syslog.LOG_NOTICE, "fta"); err == nil {
			to = system
		} else {
			to = io.Discard
			app.PrintWarning(fmt.Errorf("the mount will keep no log, unless you give it --log: %w", err))
		}
	}
	return slog.New(slog.NewJSONHandler(to, &slog.HandlerOptions{Level: level})), nil
}
