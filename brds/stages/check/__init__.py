"""`brds check`: whether this machine's devices compute what the CPU does, and how fast."""
