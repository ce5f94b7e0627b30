"""What people run: commands, the simulator, the paper's figures, benchmarks."""
