"""Chapter 10's sampler. Read `state`, then `sweep`, then its two moves, `jumps` and `glide`."""
