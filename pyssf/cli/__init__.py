"""The command line: files in, CSV out."""
