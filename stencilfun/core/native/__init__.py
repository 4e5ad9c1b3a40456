"""Everything that turns into machine code: compile policy, SIMD, threads and tiling."""
