package config

import (
	"cmp"
	"os"
	"strings"
)

// NamedServers returns the daemons that a caller has named or, without those and a config's path, the environment.
func NamedServers(path string, servers []string) []string {
	if len(servers) > 0 || path != "" {
		return servers
	}
	return strings.FieldsFunc(os.Getenv("FTA_SERVER"), func(r rune) bool { return r == ',' || r == ' ' })
}

// LoadForClient is Load, with the daemons to go through, if any. If NamedServers has some, the host needs no config file.
func LoadForClient(path string, servers []string) (*Config, error) {
	servers = NamedServers(path, servers)
	cfg, err := Load(path)
	if err != nil && (len(servers) == 0 || path != "") {
		return nil, err
	} else if err != nil {
		cfg = Default()
	}
	if len(servers) > 0 {
		cfg.Servers = servers
	}
	cfg.MungeSocket = cmp.Or(os.Getenv("FTA_MUNGE_SOCKET"), cfg.MungeSocket)
	return cfg, nil
}
