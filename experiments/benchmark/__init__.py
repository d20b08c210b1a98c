"""The benchmark: its sections, their baselines, and how a run is measured."""
