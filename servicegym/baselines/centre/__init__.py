"""The contact centre's routing rules, and the tuning of `reserve`."""
