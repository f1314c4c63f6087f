"""What the compiler makes of a step for an H100, on a machine that has no GPU."""
