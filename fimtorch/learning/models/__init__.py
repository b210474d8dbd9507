"""One network per file. A checkpoint finds its class among the files of this folder."""
