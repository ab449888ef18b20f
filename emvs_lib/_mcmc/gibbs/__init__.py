"""Chapter 9's sampler. Read `sweep`, then `moves`; `regression` is only for speed."""
