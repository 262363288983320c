"""The fixed-lag Kalman smoother of Michalak (2008). docs/smoother.md has the equations."""
