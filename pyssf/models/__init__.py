"""The models that users write; each compiles to a description."""
