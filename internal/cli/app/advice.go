package app

import (
	"fmt"
	"slices"
	"strings"
)

// otherCommands has the commands of other tools that fta lacks, and what does their work here.
var otherCommands = []struct{ names, advice string }{
	{"cp copy rsync sync scp pfcp", "`fta put SRC... DEST` copies into the archive, and `fta get SRC... DEST` out of it"},
	{"archive backup store save upload push add cput mput", "`fta put SRC... DEST` stores files"},
	{"restore recall retrieve extract download fetch pull stage cget mget", "`fta get SRC... DEST` recalls files, and `fta undelete PATH` brings them back from the trash"},
	{"tar htar", "`fta put DIR DEST` packs small files by itself, and `fta get` recalls any of them"},
	{"delete del remove erase unlink rmdir mdelete", "`fta rm PATH` moves a file to the trash, and `fta rm -r PATH` a directory"},
	{"recover unrm trash", "`fta ls --trash` lists the trash, and `fta undelete PATH` brings a file back"},
	{"list dir ll tree pfls", "`fta ls PATH` lists a directory, and `fta ls -R PATH` all below it"},
	{"move rename", "`fta mv SRC... DEST` moves files into a directory, and `fta mv -T OLD NEW` renames one"},
	{"chgrp", "`fta chown :GROUP PATH` changes the group"},
	{"search locate", "`fta find PATH -name GLOB` finds files"},
	{"diff cmp compare check pfcm hashverify", "`fta verify PATH` checks stored data, and `fta verify PATH --against DIR` compares it with local files"},
	{"checksum sha256sum md5sum hashlist hashcreate", "`fta sum PATH` prints SHA-256 sums"},
	{"df usage", "`fta quota` shows your limits, `fta du PATH` the size of a tree, and `fta status` that of the archive"},
	{"cd pwd", "the archive has no working directory: its paths start at /"},
}

// withAdvice adds advice to Cobra's error for an unknown command, if that is one of another tool. The advice takes the place of
// Cobra's guesses, which go by spelling and so would answer cp with rm.
func withAdvice(err error) error {
	var typed string
	if _, scanErr := fmt.Sscanf(err.Error(), `unknown command %q for "fta"`, &typed); scanErr != nil {
		return err
	}
	for _, other := range otherCommands {
		if slices.Contains(strings.Fields(other.names), typed) {
			return fmt.Errorf("unknown command %q: %s", typed, other.advice)
		}
	}
	return err
}
