package mountcmd

import (
	"strings"
	"testing"
)

func TestFromFstab(t *testing.T) {
	for line, want := range map[string]string{
		"fta:/ /archive -o rw,dev,suid":                                "mount --background --path=/ -- /archive",
		"fta:/a /m -o _netdev,allow_other,x-systemd.automount,noexec":  "mount --background --path=/a --allow-other --noexec -- /m",
		"fta:/ /m -o server=a:770,server=b:770,config=/my_site/f.toml": "mount --background --path=/ --server=a:770 --server=b:770 --config=/my_site/f.toml -- /m",
		"fta:/ /m -o alow_other":                                       "mount --background --path=/ --alow-other -- /m",
		"ls fta:/ -o":                                                  "ls fta:/ -o",
	} {
		if got := strings.Join(FromFstab(strings.Fields(line)), " "); got != want {
			t.Errorf("%s becomes %s", line, got)
		}
	}
}
