"""What each family of envs offers the learners. The registry names its `Simulator`."""
