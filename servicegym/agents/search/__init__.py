"""Policy search by evolution strategies."""
