"""Linear programs that are solved many times, or whose bounds must be safe."""
