"""What every layer shares: errors, parameters, files, compilation and plot style."""
