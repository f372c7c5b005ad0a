"""The components of models, one to a file. Each describes itself as a block."""
