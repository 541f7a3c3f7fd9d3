"""What each system is: validated parameters and dynamics. No Gymnasium, no solver."""
