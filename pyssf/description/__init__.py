"""What every model compiles to: a skeleton, and a table of how parameters enter it."""
